import codecs
import re

import pytest

from epitracr.data.description import Encoding, Limit, ScanDescription, Space
from epitracr.errors import InputError
from epitracr.formats.mrd.header import parse_header

HEADER = """<?xml version="1.0" encoding="UTF-8"?>
<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
  <subjectInformation><patientName>Doe</patientName></subjectInformation>
  <measurementInformation>
    <measurementID>17</measurementID>
    <protocolName>tâche</protocolName>
    <measurementDependency><dependencyType>SenMap</dependencyType><measurementID>15</measurementID></measurementDependency>
    <measurementDependency><dependencyType>Noise</dependencyType><measurementID>16</measurementID></measurementDependency>
  </measurementInformation>
  <acquisitionSystemInformation>
    <systemVendor>SIEMENS</systemVendor><systemModel>Skyra</systemModel>
    <systemFieldStrength_T>2.89</systemFieldStrength_T>
    <relativeReceiverNoiseBandwidth>0.79</relativeReceiverNoiseBandwidth>
    <coilLabel><coilNumber>9</coilNumber><coilName>H2</coilName></coilLabel>
    <coilLabel><coilNumber>3</coilNumber><coilName>H1</coilName></coilLabel>
  </acquisitionSystemInformation>
  <encoding>
    <encodedSpace>
      <matrixSize><x>320</x><y>80</y><z>1</z></matrixSize>
      <fieldOfView_mm><x>400</x><y>250</y><z>3</z></fieldOfView_mm>
    </encodedSpace>
    <reconSpace>
      <matrixSize><x>160</x><y>64</y><z>1</z></matrixSize>
      <fieldOfView_mm><x>200</x><y>200</y><z>3</z></fieldOfView_mm>
    </reconSpace>
    <encodingLimits>
      <kspace_encoding_step_1><minimum>0</minimum><maximum>79</maximum><center>39</center></kspace_encoding_step_1>
    </encodingLimits>
    <trajectory>epi</trajectory>
    <trajectoryDescription>
      <identifier>ConventionalEPI</identifier>
      <userParameterLong><name>rampUpTime</name><value>160</value></userParameterLong>
      <userParameterDouble><name>dwellTime</name><value>3.1</value></userParameterDouble>
    </trajectoryDescription>
    <parallelImaging>
      <accelerationFactor><kspace_encoding_step_1>2</kspace_encoding_step_1></accelerationFactor>
      <calibrationMode>separate</calibrationMode>
      <multiband><multiband_factor>3</multiband_factor></multiband>
    </parallelImaging>
  </encoding>
  <sequenceParameters>
    <TR>2000</TR><TE>15</TE><TE>40</TE><flipAngle_deg>80</flipAngle_deg><echo_spacing>0.56</echo_spacing>
  </sequenceParameters>
  <userParameters><userParameterLong><name>BitsStored</name><value>16</value></userParameterLong></userParameters>
</ismrmrdHeader>"""

EXPECTED = ScanDescription(
    encodings=(
        Encoding(
            encoded=Space((320, 80, 1), (400, 250, 3)),
            recon=Space((160, 64, 1), (200, 200, 3)),
            limits={"kspace_encoding_step_1": Limit(0, 79, 39)},
            trajectory="epi",
            identifier="ConventionalEPI",
            parameters={"rampUpTime": 160, "dwellTime": 3.1},
            acceleration=2,
            multiband_factor=3,
        ),
    ),
    vendor="SIEMENS",
    model="Skyra",
    field_strength_t=2.89,
    protocol_name="tâche",
    measurement_id="17",
    noise_measurement_id="16",
    coil_names=("H2", "H1"),
    noise_bandwidth=0.79,
    tr_ms=(2000,),
    te_ms=(15, 40),
    flip_angle_deg=(80,),
    echo_spacing_ms=0.56,
    user_parameters={"BitsStored": 16},
)

VARIANTS = {
    "plain": HEADER.encode(),
    "no namespace": re.sub(' xmlns=".*?"', "", HEADER).encode(),
    "prefixed namespace": re.sub(r"<(/?)(\w)", r"<\1m:\2", HEADER).replace("xmlns=", "xmlns:m=").encode(),
    "unknown elements": HEADER.replace("<encoding>", "<site><x>7</x></site><encoding><novel/>").encode(),
    "reordered": HEADER.replace("<x>320</x><y>80</y>", "<y>80</y><x>320</x>").encode(),
    "closing NUL": HEADER.encode() + b"\0",
    "byte-order mark": codecs.BOM_UTF8 + HEADER.encode(),
    "UTF-16": HEADER.encode("utf-16"),
    "UTF-16 without a mark": HEADER.encode("utf-16-be"),
    "Latin-1, undeclared": HEADER.encode("latin-1"),
    "Latin-1, declared": HEADER.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "decimal integers": HEADER.replace(">320<", ">320.0<").replace(">2<", ">2.0<").replace(">79<", ">79.0<").encode(),
    "padding": ("\r\n" + HEADER.replace(">320<", ">\r\n 320 <")).encode(),
    "letter case": HEADER.replace("matrixSize", "MatrixSize").replace(">epi<", ">EPI<").encode(),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_spelling_gives_the_same_description(variant):
    assert parse_header(VARIANTS[variant]) == EXPECTED


def test_only_the_encoded_matrix_is_needed():
    matrix = "<matrixSize><x>64</x><y>48</y></matrixSize>"
    xml = f"<ismrmrdHeader><encoding><encodedSpace>{matrix}</encodedSpace></encoding></ismrmrdHeader>"
    space = Space((64, 48, 1), (0, 0, 0))
    assert parse_header(xml.encode()) == ScanDescription((Encoding(space, space),))


def test_a_bad_number_that_the_image_does_not_need_is_left_out():
    assert parse_header(HEADER.replace(">2000<", ">n/a<").encode()).tr_ms == ()


def test_a_range_without_a_centre_takes_its_middle():
    (encoding,) = parse_header(HEADER.replace("<center>39</center>", "").encode()).encodings
    assert encoding.limits["kspace_encoding_step_1"].centre == 40


@pytest.mark.parametrize(
    ("xml", "cause"),
    [
        ("", "empty"),
        (HEADER[:500], "not well-formed"),
        ("<configuration/>", "not an ISMRMRD header"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><ismrmrdHeader>&b;</ismrmrdHeader>', "entities"),
        (HEADER.replace(">320<", ">320.5<"), "encodedSpace/matrixSize/x is 320.5"),
        (HEADER.replace(">320<", ">1e9<"), "whole number up to"),
        (HEADER.replace(">320<", "><"), "no encodedSpace/matrixSize"),
        (HEADER.replace(">250<", ">-250<"), "fieldOfView_mm/y is -250"),
        (HEADER.replace(">250<", ">nan<"), "fieldOfView_mm/y is 'nan'"),
        (HEADER.replace(">3.1<", ">3,1<"), "'dwellTime' is '3,1'"),
    ],
    ids=lambda value: value if len(value) < 40 else "header",
)
def test_a_header_that_cannot_be_used_names_the_cause(xml, cause):
    with pytest.raises(InputError, match=cause):
        parse_header(xml.encode())
