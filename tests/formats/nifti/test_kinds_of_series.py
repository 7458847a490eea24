"""Series other than a plain BOLD run: phase, multiband, reversed blips, gating, diffusion, and volumes without RF."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from epitracr.data.description import Diffusion
from epitracr.data.frame import FrameKey, Notice
from epitracr.data.result import SelfCheck
from epitracr.errors import UsageError
from epitracr.formats.nifti.names import SeriesName
from epitracr.formats.nifti.table import check_in, estimates_in
from support.results import ESTIMATES, read_json, result

COMPLEX = np.full((6, 8), 3 * np.exp(-2j), np.complex64)


@pytest.mark.parametrize(
    ("name", "overrides", "values"),
    [
        ("sub-1_bold", {"output.phase": True}, {"mag": 3, "phase": -2}),
        ("sub-1_part-mag_bold", {"output.dtype": "complex64"}, {"mag": 3, "phase": -2}),
        ("sub-1_part-phase_bold", {"output.phase": True}, {"mag": 3, "phase": -2}),
        ("sub-1_part-phase_bold", {}, {"phase": -2}),
        ("sub-1_part-real_bold", {"output.phase": True}, {"real": 3 * np.cos(2), "imag": -3 * np.sin(2)}),
    ],
)
def test_each_part_is_in_the_file_that_names_it(write, tmp_path, name, overrides, values):
    stems = {part: f"sub-1_part-{part}_bold" for part in values}
    written = write([result(pixels=COMPLEX)], f"{name}.nii", read=stems[min(stems)], overrides=overrides)
    assert [path.stem for path in written.files] == list(stems.values())
    for part, stem in stems.items():
        stored = np.asarray(nibabel.load(tmp_path / f"{stem}.nii").dataobj)
        assert stored.dtype == np.float32
        np.testing.assert_allclose(stored, values[part], rtol=1e-6)
        assert read_json(tmp_path / f"{stem}.json").get("Units") == ("rad" if part == "phase" else None)


def test_no_phase_lies_beyond_pi(write):
    written = write([result(pixels=-np.ones((6, 8), np.complex64))], "a_part-phase.nii", read="a_part-phase")
    assert 3.14159 < np.abs(written.image.get_fdata()).max() <= np.pi


@pytest.mark.parametrize(
    ("name", "overrides", "words"),
    [("a_part-phase.nii", {"output.combine": "rss"}, "rss discards"), ("a_part-ph.nii", {}, "BIDS knows")],
)
def test_a_part_that_cannot_be_given_is_refused(write, name, overrides, words):
    with pytest.raises(UsageError, match=words):
        write([], name, overrides=overrides)


def test_volumes_without_rf_are_marked_and_keep_their_pixels(write):
    items = [result(r, s, check=SelfCheck(has_signal=r < 2 and s == 0)) for r in range(4) for s in range(2)]
    written = write(items)
    assert written.sidecar["EPITrACR"]["NoiseVolumes"] == [2, 3]
    assert "without RF" in written.told
    assert written.image.get_fdata()[0, 0, 0].tolist() == [1, 2, 3, 4]


def test_the_sidecar_counts_dummy_volumes_only_if_some_were_seen(write):
    field = "NumberOfVolumesDiscardedByScanner"
    assert field not in write([result()]).sidecar
    assert write([result(0), result(1, sampling={"dummy_volumes": 3})], overwrite=True).sidecar[field] == 3


def test_the_table_gives_back_the_self_check_and_each_shots_field(write):
    check, fields = SelfCheck("bad", 4.5, 2.25, has_signal=False, spike=True), (0.5, -3.25)
    first, second = write([result(0), result(1, check=check, estimates=replace(ESTIMATES, field_hz=fields))]).table
    assert (check_in(second), estimates_in(second).field_hz, second["field_hz_1"]) == (check, fields, "-3.25")
    assert (check_in(first).grade, estimates_in(first).field_hz) == ("good", ())


def test_a_scan_that_falls_short_of_its_header_is_not_complete(write):
    assert write([result(), Notice("warning", "Odd.")]).sidecar["EPITrACR"]["Complete"] is True
    short = write([result(), Notice("warning", "Short.", incomplete=True)], overwrite=True)
    assert short.sidecar["EPITrACR"]["Complete"] is False


def test_a_multiband_run_has_its_factor_its_timing_and_a_reference_of_its_own(write, tmp_path):
    reference = [result(0, s, single_band=True) for s in range(6)]
    ticks = [0, 400, 200] * 2
    images = [
        result(r, s, sampling={"multiband": 2, "start_tick": 5000 + 800 * r + ticks[s]})
        for r in (1, 2)
        for s in range(6)
    ]
    written = write([*reference, *images], "sub-1_task-a_bold.nii", read="sub-1_task-a_bold")
    assert written.image.get_fdata()[0, 0, 0].tolist() == [2, 3]
    assert (written.sidecar["MultibandAccelerationFactor"], written.sidecar["SliceTiming"]) == (2, [0, 1, 0.5] * 2)
    assert (len(written.table), written.told) == (12, "")
    single = nibabel.load(tmp_path / "sub-1_task-a_sbref.nii")
    assert single.get_fdata()[0, 0].tolist() == [1, 11, 21, 31, 41, 51]
    np.testing.assert_array_equal(single.affine, written.image.affine)
    sidecar = read_json(tmp_path / "sub-1_task-a_sbref.json")
    assert sidecar["TotalReadoutTime"] == written.sidecar["TotalReadoutTime"]
    assert not {"MultibandAccelerationFactor", "RepetitionTime", "SliceTiming"} & set(sidecar)


def test_a_lost_reference_image_adds_no_volume_to_the_run(write):
    items = [result(0, 0, single_band=True), Notice("lost", "Gone.", FrameKey(0, 1)), result(1, 0), result(1, 1)]
    assert write(items).image.shape[2:] == (2, 1)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("run", "run_echo-2_sbref"),
        ("bold", "bold_echo-2_sbref"),
        ("sub-1_echo-1_part-mag_dwi", "sub-1_echo-2_part-mag_sbref"),
        ("sub-1_run-1_sbref", "sub-1_acq-singleband_run-1_echo-2_sbref"),
    ],
)
def test_the_name_of_a_single_band_reference(tmp_path, name, expected):
    assert SeriesName.of(tmp_path / f"{name}.nii").of_series({"echo": "2"}, single_band=True).stem == expected


def test_blips_that_alternate_give_a_series_for_each_direction(write, tmp_path):
    items = [result(r, sampling={"blip": (-1) ** r}) for r in range(8) if r != 4]
    up = write(items, "sub-1_run-1_bold.nii", read="sub-1_dir-AP_run-1_bold")
    assert up.image.get_fdata()[0, 0, 0].tolist() == [1, 3, 0, 7]
    assert (up.sidecar["PhaseEncodingDirection"], up.sidecar["RepetitionTime"]) == ("j", 4)
    assert [(row["volume"], row["repetition"]) for row in up.table] == [("0", "0"), ("1", "2"), ("2", "4"), ("3", "6")]
    assert nibabel.load(up.files[1]).get_fdata()[0, 0, 0].tolist() == [2, 4, 6, 8]
    assert read_json(tmp_path / "sub-1_dir-PA_run-1_bold.json")["PhaseEncodingDirection"] == "j-"


def test_a_reversed_first_volume_leaves_the_run_its_timing(write):
    written = write([result(r, sampling={"blip": 1 if r else -1}) for r in range(4)], read="run_dir-AP")
    assert (written.image.shape[3], written.sidecar["RepetitionTime"]) == (3, 2)


@pytest.mark.parametrize(
    "items",
    [[result(sampling={"blip_proven": False})], [result(0, 0), result(0, 1, sampling={"blip": -1})]],
    ids=["not proven", "slices differ"],
)
def test_a_direction_that_is_in_doubt_is_left_out(write, items):
    assert "PhaseEncodingDirection" not in write(items).sidecar


def stamped(onsets, tick=0.0025, start=1000):
    def at(seconds):
        return {"start_tick": (start + round(seconds / tick)) % 2**32, "tick_seconds": tick}

    return [result(r, s, sampling=at(onset + s / 2)) for r, onset in enumerate(onsets) for s in range(2)]


def test_gated_volumes_have_their_own_times(write):
    onsets = [0, 2, 3.7, 5.45, 7.25, 9.55, 11.8, 14]
    written = write(stamped(onsets)[1:])
    assert (written.sidecar["VolumeTiming"], written.sidecar["SliceTiming"]) == (onsets, [0, 0.5])
    assert "RepetitionTime" not in written.sidecar
    assert "1.7 to 2.3 s apart" in written.told


def test_a_little_jitter_is_no_gating(write):
    written = write(stamped([0, 2.02, 3.99, 6]))
    assert (written.sidecar["RepetitionTime"], written.told) == (2, "")


def test_slices_that_keep_no_time_within_their_volume_have_no_slice_timing(write):
    items = [*stamped([0, 2, 4])[:-1], result(2, 1, sampling={"start_tick": 1000 + 2160})]
    assert "SliceTiming" not in write(items).sidecar


@pytest.mark.parametrize(("tick", "start"), [(1e-3, 1000), (1e-6, 2**32 - 3_000_000)])
def test_stamps_count_in_the_scans_own_tick(write, tick, start):
    sidecar = write(stamped([0, 2, 4], tick, start), tr_ms=()).sidecar
    assert (sidecar["RepetitionTime"], sidecar["SliceTiming"]) == (2, [0, 0.5])


def test_stamps_of_an_unknown_tick_prove_nothing(write):
    written = write([result(r, s, sampling={"tick_seconds": None}) for r in range(2) for s in range(2)], tr_ms=(900.0,))
    assert (written.sidecar["RepetitionTime"], written.told) == (0.9, "")
    assert "SliceTiming" not in written.sidecar


@pytest.mark.parametrize("handedness", [1, -1])
def test_gradients_are_in_fsls_axes(write, tmp_path, handedness):
    """FSL mirrors i where the affine's determinant is positive, and its vectors are in those axes."""
    axes = Rotation.from_euler("xyz", (25, -40, 70), degrees=True).as_matrix() * [[1], [1], [handedness]]
    directions = np.array([[1, 0, 0], [0.6, 0, 0.8], [0, -0.8, 0.6], [0.48, 0.6, -0.64]])
    weightings = map(Diffusion, (0, 1000, 1000, 2500.5), map(tuple, directions))
    head = dict(zip(("read_dir", "phase_dir", "slice_dir"), axes, strict=True))
    affine = write(result(r, head=head, diffusion=one) for r, one in enumerate(weightings)).image.affine[:3, :3]
    assert (tmp_path / "run.bval").read_text() == "0 1000 1000 2500.5\n"
    vectors = np.loadtxt(tmp_path / "run.bvec") * [[-np.sign(np.linalg.det(affine))], [1], [1]]
    in_ras = (affine / np.linalg.norm(affine, axis=0) @ vectors).T
    np.testing.assert_allclose(in_ras, directions * [-1, -1, 1] * [[0], [1], [1], [1]], atol=1e-5)


def test_a_lost_diffusion_volume_shifts_no_b_value(write, tmp_path):
    items = [result(r, diffusion=Diffusion(100.0 * r, (1, 0, 0))) for r in (0, 2, 3)]
    assert write([*items, Notice("lost", "Gone.", FrameKey(1, 0))]).image.get_fdata()[0, 0, 0].tolist() == [1, 3, 4]
    assert (tmp_path / "run.bval").read_text() == "0 200 300\n"


def test_too_few_weightings_give_a_warning_and_no_file(write, tmp_path):
    assert "fewer diffusion weightings" in write([result(0, diffusion=Diffusion(0, (0, 0, 0))), result(1)]).told
    assert not list(tmp_path.glob("*.bv*"))
