"""NIfTI files, sidecars and tables, from images made by hand."""

import tracemalloc
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from epitracr.data.description import Encoding, Limit
from epitracr.data.frame import FrameKey, Notice
from epitracr.errors import InputError, UsageError
from epitracr.formats.nifti.writer import open_nifti
from epitracr.quality.report import open_report
from epitracr.settings import Settings
from support.results import DESCRIPTION, SPACE, read_json, result

LPS_TO_RAS = np.array([-1, -1, 1])


def run(repetitions=3, slices=3, **options):
    return [result(r, s, **options) for r in range(repetitions) for s in range(slices)]


def at_heights(*heights):
    return [result(0, s, head={"position": (0, 0, z)}) for s, z in enumerate(heights) if z is not None]


@pytest.mark.parametrize("name", ["run.nii", "run.nii.gz"])
def test_frames_in_any_order_land_in_their_places(write, tmp_path, name):
    written = write(np.random.default_rng(0).permutation(run()), name)
    assert written.image.shape == (8, 6, 3, 3)
    np.testing.assert_array_equal(written.image.get_fdata()[5, 2], [[1, 2, 3], [11, 12, 13], [21, 22, 23]])
    assert written.image.header.get_zooms() == (3, 2, 4, 2)
    assert written.image.header.get_xyzt_units() == ("mm", "sec")
    assert not written.told
    assert {path.name for path in tmp_path.iterdir()} == {name, "run.json", "run.tsv"}


@pytest.mark.parametrize("dtype", [np.float32, np.uint16, np.complex64])
def test_pixels_keep_their_type_and_axes(write, dtype):
    pixels = (np.arange(48).reshape(6, 8) * (1j if dtype is np.complex64 else 1)).astype(dtype)
    stored = np.asarray(write([result(pixels=pixels)]).image.dataobj)
    assert stored.dtype == dtype
    np.testing.assert_array_equal(stored[..., 0, 0], pixels.T)


@pytest.mark.parametrize("handedness", [1, -1])
@pytest.mark.parametrize("order", [[0, 2, 4, 1, 3], [3, 2, 1, 0], [0]], ids=["interleaved", "descending", "single"])
@pytest.mark.parametrize("shape", [(6, 8), (5, 7)])
def test_both_forms_put_a_voxel_where_it_was(write, order, handedness, shape):
    read, phase, normal = Rotation.from_euler("xyz", (70, 20, -130), degrees=True).as_matrix() * [
        [1],
        [1],
        [handedness],
    ]
    centres = [np.array([12, -25, 31]) + 4.5 * place * normal for place in order]
    pixels = np.zeros((len(order), *shape), np.float32)
    pixels[:, 1, 6] = 1 + np.arange(len(order))
    head = {"read_dir": read, "phase_dir": phase, "slice_dir": normal}
    written = write(result(0, s, pixels=pixels[s], head={**head, "position": at}) for s, at in enumerate(centres))
    within = (6 - shape[1] // 2) * 24 / shape[1] * read + (1 - shape[0] // 2) * 12 / shape[0] * phase
    for affine, code in (written.image.get_sform(coded=True), written.image.get_qform(coded=True)):
        assert code == 1
        np.testing.assert_allclose(affine[:3, 2], LPS_TO_RAS * normal * (4.5 if len(order) > 1 else 3), atol=1e-3)
        for s, centre in enumerate(centres):
            (voxel,) = np.argwhere(written.image.get_fdata()[..., 0] == s + 1)
            found = nibabel.affines.apply_affine(affine, voxel)
            np.testing.assert_allclose(found, LPS_TO_RAS * (centre + within), atol=1e-3)
    assert not written.told


@pytest.mark.parametrize(
    ("items", "words"),
    [
        (at_heights(0, 4, 12), "misplaces one by 2.00 mm"),
        (at_heights(0, 0), "same position"),
        ([result(0, 0), result(0, 1, head={"read_dir": (0.8, 0, 0.6)})], "not parallel"),
        ([result(0, 0), result(0, 1, head={"position": (2, 0, 4)})], "shifted against each other"),
        ([result(0, 0), result(1, 0, head={"position": (1, 0, 0)})], "move during the run"),
        ([result(head={"read_dir": 0, "phase_dir": np.nan})], "no orientation"),
        ([result(head={"field_of_view": 0})], "no orientation or field of view"),
    ],
)
def test_a_stack_that_no_affine_fits_is_named(write, items, words):
    written = write(items)
    assert words in written.told
    assert words in " ".join(written.sidecar["EPITrACR"]["Warnings"])
    assert written.image.header["sform_code"] == ("orientation" not in words)


def test_a_slice_that_is_lost_throughout_keeps_its_place(write):
    written = write(at_heights(0, 8, None, 12))
    np.testing.assert_array_equal(written.image.get_fdata()[0, 0, :, 0], [1, 0, 11, 31])
    assert written.image.header.get_zooms()[2] == 4
    assert "SliceTiming" not in written.sidecar


def test_lost_frames_are_zeros_on_an_unbroken_time_axis(write):
    lost = [Notice("lost", "Lines\tare\nmissing.", FrameKey(*key)) for key in [(0, 0), (0, 1), (4, 1)]]
    written = write([*lost, result(1, 0), result(1, 1), result(3, 0), result(3, 1), result(4, 0)])
    np.testing.assert_array_equal(written.image.get_fdata()[0, 0], [[0, 2, 0, 4, 5], [0, 12, 0, 14, 0]])
    assert written.sidecar["EPITrACR"]["ZeroFilled"] == [
        {"Volume": 0, "Slices": [0, 1]},
        {"Volume": 2, "Slices": [0, 1]},
        {"Volume": 4, "Slices": [1]},
    ]
    assert [row["warnings"] for row in written.table if row["status"] == "lost"] == [
        *["Lines are missing."] * 2,
        *["Never arrived."] * 2,
        "Lines are missing.",
    ]
    assert "zeros in 3 of the volumes" in written.told
    assert written.sidecar["SliceTiming"] == [0, 0.5]


def test_a_leaping_counter_does_not_fill_the_disk(write):
    written = write([result(0), result(1), result(60_000)])
    assert written.image.shape[3] == 3
    assert "RepetitionTime" not in written.sidecar
    assert "leaps" in written.told


def test_the_table_holds_each_frames_figures(write):
    row = write([result(7, warnings=("One.", 'A "second".'))]).table[0]
    expected = {"volume": "0", "repetition": "7", "status": "warning", "ghost": "1.25", "source": "fit"}
    expected |= {"delay_1": "0.6", "phase_1": "-2.5", "delay_error_1": "0.01", "phase_error_1": "n/a"}
    assert row.items() >= {**expected, "warnings": 'One. | A "second".', "version": "1"}.items()


@pytest.mark.parametrize(
    ("name", "counters", "second"),
    [
        ("run.nii", (1,), "run_echo-2"),
        ("my_run.nii", (1,), "my_run_echo-2"),
        ("sub-1_task-a_part-mag_bold.nii", (1,), "sub-1_task-a_echo-2_part-mag_bold"),
        ("sub-1_task-a_run-1_bold.nii", (0, 0, 1), "sub-1_task-a_acq-set2_run-1_bold"),
        ("sub-1_acq-x_bold.nii", (1, 1, 0, 1), "sub-1_acq-xphase2average2_echo-2_bold"),
    ],
)
def test_each_echo_set_phase_and_average_has_its_own_file(write, tmp_path, name, counters, second):
    written = write([result(0, 0), result(0, 0, *counters)], name, read=second)
    assert written.image.get_fdata().max() == 1 + 100 * sum(counters)
    assert written.sidecar["EchoTime"] == (0.055 if counters[0] else 0.025)
    assert len(list(tmp_path.glob("*.nii"))) == len(written.table) == 2
    assert written.files[1].stem == second


def test_readout_fields_follow_stride_and_phase_oversampling(write):
    kspace = replace(SPACE, fov_mm=(24.0, 15.0, 3.0))
    items = [result(sampling={"shots": 2, "acceleration": 3, "stride": 6, "blip": -1})]
    sidecar = write(
        items, "sub-1_task-rest_bold.nii", "sub-1_task-rest_bold", encodings=(Encoding(kspace, SPACE),)
    ).sidecar
    assert sidecar["EffectiveEchoSpacing"] == pytest.approx(0.6e-3 / 6 * 1.25)
    assert sidecar["TotalReadoutTime"] == pytest.approx(0.6e-3 / 6 * 1.25 * 5)
    assert (sidecar["TaskName"], sidecar["PhaseEncodingDirection"], sidecar["RepetitionTime"]) == ("rest", "j-", 4)


def test_what_is_not_known_is_left_out(write):
    written = write(run(sampling={"start_tick": 0, "blip": 0}), tr_ms=(), te_ms=(), echo_spacing_ms=None)
    unknown = {"RepetitionTime", "SliceTiming", "EchoTime", "PhaseEncodingDirection", "TotalReadoutTime", "TaskName"}
    assert not unknown & set(written.sidecar)
    assert "Add RepetitionTime" in written.told


AVERAGED = (Encoding(SPACE, SPACE, {"average": Limit(0, 1, 0)}),)


@pytest.mark.parametrize(
    ("shots", "header", "seconds", "timed"),
    [
        (2, {"tr_ms": (1000.0,)}, 2, True),
        (2, {"tr_ms": (2000.0,)}, 2, True),
        (1, {"tr_ms": (1000.0,), "encodings": AVERAGED}, 2, True),
        (1, {"tr_ms": ()}, 2, True),
        (1, {"tr_ms": (800.0,)}, 0.8, False),
    ],
    ids=["TR of a shot", "TR of a volume", "averages", "stamps alone", "disagreement"],
)
def test_header_and_time_stamps_check_each_other(write, shots, header, seconds, timed):
    written = write(run(sampling={"shots": shots}), **header)
    assert written.sidecar["RepetitionTime"] == seconds == pytest.approx(written.image.header.get_zooms()[3])
    assert written.sidecar.get("SliceTiming") == ([0, 0.5, 1] if timed else None)
    assert ("time stamps give 2 s" in written.told) == (seconds == 0.8)


def test_slice_timing_is_in_stored_order_even_across_midnight(write):
    day = 86_400 * 400
    items = [
        result(r, s, head={"position": (0, 0, z)}, sampling={"start_tick": (800 * r + 200 * s - 300) % day})
        for r in range(2)
        for s, z in enumerate([0, 8, 4])
    ]
    assert write(items).sidecar["SliceTiming"] == [0, 1, 0.5]


@pytest.mark.parametrize("name", ["run.nii.gz", "run.json", "run.tsv", "run_echo-2.json"])
def test_no_existing_file_is_replaced_unless_asked(write, tmp_path, name):
    (tmp_path / name).write_text("mine")
    items = [result(0, 0, 0), result(0, 0, 1)]
    with pytest.raises(UsageError, match="--overwrite"):
        write(items)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert len(write(items, read="run_echo-2", overwrite=True).table) == 2


@pytest.mark.parametrize(("bad", "words"), [(result(1), "two images"), (result(2, pixels=np.ones((2, 2))), "2 x 2")])
def test_an_error_keeps_the_finished_images(write, tmp_path, bad, words):
    with pytest.raises(InputError, match=words):
        write([result(0), result(1), bad])
    np.testing.assert_array_equal(nibabel.load(tmp_path / "run.nii.gz").get_fdata()[0, 0, 0], [1, 2])
    assert read_json(tmp_path / "run.json")["EPITrACR"]["Complete"] is False


def test_a_run_without_images_writes_nothing(tmp_path):
    with open_nifti(tmp_path / "run.nii", DESCRIPTION, Settings()) as series:
        series.add(Notice("lost", "Gone.", FrameKey(0, 0)))
    assert not list(tmp_path.iterdir())


def test_neither_writer_keeps_the_images_in_memory(tmp_path):
    pixels = np.pad(np.ones((30, 30), np.float32), 17)
    with (
        open_nifti(tmp_path / "run.nii", DESCRIPTION, Settings()) as series,
        open_report(tmp_path / "run.html", DESCRIPTION, Settings()) as report,
    ):
        tracemalloc.start()
        held = []
        for repetition in range(200):
            item = result(repetition, pixels=pixels.copy(), uncorrected=pixels.copy())
            series.add(item)
            report.add(item)
            held.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert (held[199] - held[99]) / 100 < pixels.nbytes / 20
