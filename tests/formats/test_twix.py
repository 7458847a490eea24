"""Siemens raw data: made files with a known truth, and a real one against its conversion."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest

from _twix import Measurement, protocol_of, write_twix
from epitracr.data.headers import Flag, flagged
from epitracr.errors import InputError
from epitracr.formats.sources import open_scan, read_images
from epitracr.simulate import simulate
from support.files import command, small_scan
from support.multiband import assert_separated, multiband
from support.scans import run
from support.serving import serving

SIEMENS = {"converter": {"style": "siemens-epi"}}
SCAN = small_scan(echoes=2, slices={"count": 2, "angles_deg": (12, -20, 7), "centre_mm": (0, 9, -14)}, **SIEMENS)


def written(folder, scan=SCAN, *adjustments, lines=None, vb=False, **parameters):
    measurement = Measurement(protocol_of(scan) | parameters, lines or scan.lines())
    write_twix(folder / "meas.dat", [*adjustments, measurement], vb=vb)
    return folder / "meas.dat"


def reconstructed(path, scan=SCAN):
    with open_scan(path) as source:
        return run(scan, xml=source.xml, lines=source.lines)


@pytest.mark.parametrize("vb", [False, True], ids=["VD", "VB"])
def test_a_raw_file_gives_the_images_and_places_of_its_conversion(tmp_path, vb):
    ours, converted = reconstructed(written(tmp_path, vb=vb)), run(SCAN)
    assert not ours.complaints
    assert ours.complete
    for one, other in zip(ours.results, converted.results, strict=True):
        np.testing.assert_allclose(one.image.pixels, other.image.pixels, atol=1e-4)
        for name in ("position", "read_dir", "phase_dir", "field_of_view"):
            np.testing.assert_allclose(one.image.head[name], other.image.head[name], atol=1e-4)


def test_the_protocol_gives_timing_and_coil_names(tmp_path):
    with open_scan(written(tmp_path, **{"alTR[0]": 720_000, "alTE[0]": 14_200, "alTE[1]": 38_900})) as source:
        assert (source.description.tr_ms, source.description.te_ms) == ((720,), (14.2, 38.9))
        assert source.description.coil_names == tuple(f"Head:H{number}" for number in (1, 2, 3, 4))


def test_the_noise_comes_from_the_adjustment(tmp_path):
    noise = small_scan(coils={"count": 4, "noise_lines": 16}, parts=("noise",), **SIEMENS)
    adjustment = Measurement(protocol_of(SCAN) | {"tProtocolName": '"AdjCoilSens"'}, noise.lines())
    with open_scan(written(tmp_path, SCAN, adjustment)) as source:
        found = np.concatenate([block.data for block in source.lines if flagged(block.head, Flag.NOISE).all()])
        assert "1 (AdjCoilSens) gives the noise" in source.contents
    np.testing.assert_array_equal(found, next(noise.lines()).data)


def test_the_multiband_flags_and_factor_are_kept(tmp_path):
    scan = simulate(multiband(2, **SIEMENS))
    lines = list(scan.lines())
    for block in lines[:4]:
        block.head["flags"] |= np.uint64(Flag.SINGLE_BAND)
    with open_scan(path := written(tmp_path, scan, lines=lines)) as source:
        assert source.description.encodings[0].multiband_factor == 2
        assert sum(flagged(block.head, Flag.SINGLE_BAND).sum() for block in source.lines) == sum(map(len, lines[:4]))
    assert_separated(reconstructed(path, scan))


def test_a_file_cut_short_keeps_its_finished_images(tmp_path):
    path = written(tmp_path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    done = command("recon", path, "-o", tmp_path / "images.mrd", text=True)
    assert (done.returncode, "cut short" in done.stderr) == (1, True)
    assert len(list(read_images(tmp_path / "images.mrd"))) == 8


@pytest.mark.parametrize(
    ("parameters", "words"),
    [({"alRegridMode[0]": 4}, "sinusoidal"), ({"tSequenceFileName": '"%CustomerSeq%\\pulseq"'}, "--sequence")],
)
def test_what_cannot_be_read_is_named(tmp_path, parameters, words):
    with pytest.raises(InputError, match=words):
        reconstructed(written(tmp_path, **parameters))


def test_a_damaged_line_is_named(tmp_path):
    lines = list(SCAN.lines())
    lines[5] = replace(lines[5], data=lines[5].data[:, :0])
    with pytest.raises(InputError, match="damage in the line"):
        reconstructed(written(tmp_path, lines=lines))


def test_info_and_replay_take_a_raw_file(tmp_path):
    path = written(tmp_path)
    assert "ep2d_bold" in command("info", path, text=True).stdout
    with serving(tmp_path) as port:
        assert command("replay", path, "-o", tmp_path / "back.mrd", "--port", port).returncode == 0
    assert len(list(read_images(tmp_path / "back.mrd"))) == 12


def test_a_real_file_gives_the_image_and_affine_of_its_conversion(tmp_path, test_data):
    for name in ("twix_siemens_2coil.dat", "siemens_2coil.h5"):
        assert (
            command("recon", test_data / "acceptance/scans" / name, "-o", tmp_path / f"{name[:4]}.nii").returncode == 0
        )
    raw, converted = (nibabel.load(tmp_path / name) for name in ("twix.nii", "siem.nii"))
    np.testing.assert_allclose(raw.affine, converted.affine, atol=1e-3)
    assert np.corrcoef(raw.get_fdata().ravel(), converted.get_fdata().ravel())[0, 1] > 0.999
