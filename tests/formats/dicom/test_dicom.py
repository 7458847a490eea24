"""DICOM series, read back by pydicom, judged by dciodvfy, and converted by dcm2niix."""

import shutil
import subprocess
from dataclasses import replace

import nibabel
import numpy as np
import pydicom
import pytest
from scipy.spatial.transform import Rotation

from epitracr.configuration import load_settings
from epitracr.data.description import Diffusion
from epitracr.errors import UsageError
from epitracr.formats.dicom.writer import open_dicom
from epitracr.formats.nifti.writer import open_nifti
from support.results import DESCRIPTION, read_json, result

PATIENT = """<subjectInformation><patientName>Müller^Test</patientName><patientID>P-17</patientID>
<patientBirthdate>1980-02-29</patientBirthdate><patientGender>f</patientGender>
<patientWeight_kg>61.5</patientWeight_kg></subjectInformation>
<studyInformation><studyDate>2021-03-04</studyDate><studyTime>15:30:23Z</studyTime>
<studyInstanceUID>1.2.840.99.17</studyInstanceUID></studyInformation>
<measurementInformation><patientPosition>HFS</patientPosition><protocolName>rest</protocolName>
<frameOfReferenceUID>1.2.840.99.18</frameOfReferenceUID></measurementInformation>"""
MALFORMED = f"""<subjectInformation><patientName>a\\b{"é" * 70}</patientName><patientGender>male</patientGender>
<patientBirthdate>1980-13-45</patientBirthdate><patientWeight_kg>nan</patientWeight_kg></subjectInformation>
<studyInformation><studyTime>noon</studyTime><studyInstanceUID>1.02.x</studyInstanceUID>
<studyID>{"9" * 40}</studyID></studyInformation><measurementInformation><patientPosition>up</patientPosition>
<initialSeriesNumber>-4.5</initialSeriesNumber><protocolName>{"long " * 30}</protocolName></measurementInformation>"""


def header(body=PATIENT, vendor=""):
    system = f"<acquisitionSystemInformation><systemVendor>{vendor}</systemVendor></acquisitionSystemInformation>"
    return f"<ismrmrdHeader>{body}{system}</ismrmrdHeader>".encode()


def program(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def fill(opened, items):
    with opened as run:
        for item in items:
            run.add(item)


@pytest.fixture
def write(tmp_path):
    def write(items, xml=None, overrides=None, **options):
        folder = tmp_path / "run.dcm"
        fill(open_dicom(folder, xml or header(), DESCRIPTION, load_settings(None, overrides), **options), items)
        return [pydicom.dcmread(path) for path in sorted(folder.glob("*.dcm"))]

    return write


def values(dataset):
    return dataset.pixel_array * float(dataset.RescaleSlope) + float(dataset.RescaleIntercept)


def oblique(*, echoes=1, handedness=1, angles=(25, -15, 40), multiband=1, weightings=(None,) * 3, dtype=np.float32):
    """Four interleaved slices of random pixels that are not square, as small as Siemens' raw values make them."""
    random = np.random.default_rng(0)
    axes = Rotation.from_euler("xyz", angles, degrees=True).as_matrix() * [[1], [1], [handedness]]
    head = dict(zip(("read_dir", "phase_dir", "slice_dir"), axes, strict=True))

    def pixels():
        noise = 1e-6 * (random.normal(size=(7, 8)) + 1j * random.normal(size=(7, 8)))
        return (noise if dtype is np.complex64 else np.abs(noise)).astype(dtype)

    return [
        result(
            *(r, s, echo),
            pixels=pixels(),
            head={**head, "position": np.array([12, -25, 31]) + 4.5 * place * axes[2]},
            sampling={"multiband": multiband, "start_tick": 1000 + 800 * r + 200 * (s // multiband)},
            diffusion=weighting,
        )
        for r, weighting in enumerate(weightings)
        for s, place in enumerate([0, 2, 1, 3])
        for echo in range(echoes)
    ]


WEIGHTINGS = [Diffusion(0, (0, 0, 0)), Diffusion(1000, (0.6, 0, 0.8)), Diffusion(2000, (0.48, 0.6, -0.64))]
SCANS = {
    "oblique": oblique(),
    "left-handed": oblique(handedness=-1),
    "sagittal": oblique(angles=(80, 10, 95)),
    "echoes": oblique(echoes=2),
    "phase": oblique(dtype=np.complex64),
    "multiband": [*(replace(item, single_band=True) for item in oblique(weightings=[None])), *oblique(multiband=2)],
    "diffusion": oblique(weightings=WEIGHTINGS),
    "left-handed diffusion": oblique(weightings=WEIGHTINGS, handedness=-1),
    "lost image": oblique()[:5] + oblique()[6:],
}


def in_ras(image, bvec):
    matrix = image.affine[:3, :3]
    return matrix / np.linalg.norm(matrix, axis=0) @ (np.loadtxt(bvec) * [[-np.sign(np.linalg.det(matrix))], [1], [1]])


@pytest.mark.parametrize(
    ("scan", "vendor"),
    [*((scan, "SIEMENS") for scan in SCANS), ("diffusion", ""), ("echoes", "GE MEDICAL SYSTEMS"), ("phase", "Philips")],
)
def test_dcm2niix_gives_our_own_nifti(write, tmp_path, scan, vendor):
    converter, overrides = program("dcm2niix"), {"output.phase": scan == "phase"}
    write(SCANS[scan], header(vendor=vendor), overrides)
    with open_nifti(tmp_path / "ours.nii", DESCRIPTION, load_settings(None, overrides)) as run:
        for item in SCANS[scan]:
            run.add(item)
    subprocess.run([converter, "-g", "i", "-f", "theirs%s", "-o", tmp_path, tmp_path / "run.dcm"], check=True)
    for paths in zip(run.written, sorted(tmp_path.glob("theirs*.nii")), strict=True):
        ours, theirs = (nibabel.as_closest_canonical(nibabel.load(path)) for path in paths)
        np.testing.assert_allclose(theirs.affine, ours.affine, atol=1e-3)
        np.testing.assert_allclose(theirs.get_fdata(), ours.get_fdata(), atol=1e-4 * ours.get_fdata().max())
        stated, found = (read_json(path.with_suffix(".json")) for path in paths)
        for field in ("RepetitionTime", "EchoTime", "SliceThickness", "SpacingBetweenSlices"):
            assert found.get(field) == pytest.approx(stated.get(field)), field
        assert paths[1].stem.endswith("_ph") == ("part-phase" in paths[0].name)
        if "diffusion" in scan:
            np.testing.assert_array_equal(*(np.loadtxt(path.with_suffix(".bval")) for path in paths))
            vectors = (in_ras(nibabel.load(path), path.with_suffix(".bvec")) for path in paths)
            np.testing.assert_allclose(*vectors, atol=1e-4)


@pytest.mark.parametrize(
    ("items", "xml", "overrides"),
    [
        (SCANS["phase"][:1], header(), {"output.phase": True}),
        (SCANS["diffusion"][::4], header(), {"output.patient": False}),
        ([result(single_band=True, warnings=("Two\nlines, and \\.",))], header(MALFORMED), {}),
        ([result(head={"read_dir": 0, "field_of_view": 0})], header(""), {}),
    ],
    ids=["phase", "diffusion without a patient", "malformed header", "bare header"],
)
def test_dciodvfy_finds_no_error(write, items, xml, overrides):
    validator = program("dciodvfy")
    for dataset in write(items, xml, overrides):
        said = subprocess.run([validator, dataset.filename], capture_output=True, errors="replace").stderr
        assert "MRImage" in said
        assert "Error" not in said, said


def test_patient_and_study_come_from_the_header(write):
    (one,) = write([result()])
    patient = one.PatientName, one.PatientID, one.PatientBirthDate, one.PatientSex, one.PatientWeight
    assert patient == ("Müller^Test", "P-17", "19800229", "F", 61.5)
    assert (one.StudyDate, one.StudyTime, one.StudyInstanceUID) == ("20210304", "153023", "1.2.840.99.17")
    assert (one.ContentQualification, one.SeriesDescription) == ("RESEARCH", "rest_TrACR_research")


def test_a_setting_leaves_out_all_that_leads_to_the_patient(write, tmp_path):
    write([result()], overrides={"output.patient": False})
    (path,) = (tmp_path / "run.dcm").iterdir()
    for private in (b"ller^Test", b"P-17", b"19800229", b"61.5", b"20210304", b"153023", b"1.2.840.99"):
        assert private not in path.read_bytes()


def test_all_images_and_echoes_share_one_scale(write):
    items = [result(r, 0, echo) for echo in range(2) for r in range(2)]
    datasets = write(items)
    assert len({float(one.RescaleSlope) for one in datasets}) == 1
    assert [values(one).mean() for one in datasets] == pytest.approx([1, 2, 101, 102], abs=0.002)
    assert [(one.SeriesNumber, one.EchoTime) for one in datasets] == [(1, 25), (1, 25), (2, 55), (2, 55)]
    assert len({one.SOPInstanceUID for one in datasets}) == 4
    assert all(one.file_meta.MediaStorageSOPInstanceUID == one.SOPInstanceUID for one in datasets)


def test_integers_are_stored_as_they_are(write):
    pixels = np.arange(48, dtype=np.uint16).reshape(6, 8) * 1300
    np.testing.assert_array_equal(values(write([result(pixels=pixels)])[0]), pixels)


def test_each_image_has_its_own_time_place_and_warning(write):
    moved = result(1, 1, head={"position": (5, 0, 4)}, warnings=("A spike.",))
    datasets = write([result(0, 0), result(0, 1), moved])
    assert [float(one.AcquisitionTime) for one in datasets] == [153023, 153023.5, 153025, 153025.5]
    assert [one.ImagePositionPatient for one in datasets] == [[-12, -6, 0], [-12, -6, 4], [-12, -6, 0], [-7, -6, 4]]
    comments = [one.ImageComments.removeprefix("For research use only.") for one in datasets]
    assert comments == ["", "", " This image is missing, and stored as zeros.", " A spike."]


def test_overwriting_replaces_our_images_and_nothing_else(write, tmp_path):
    write([result(0), result(1)])
    (notes := tmp_path / "run.dcm" / "notes.txt").write_text("mine")
    with pytest.raises(UsageError, match="--overwrite"):
        write([result(4)])
    assert [values(one).mean() for one in write([result(4)], overwrite=True)] == [pytest.approx(5)]
    assert (notes.read_text(), list(tmp_path.iterdir())) == ("mine", [notes.parent])
