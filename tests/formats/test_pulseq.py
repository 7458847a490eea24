"""Scans whose lines carry no labels at all, so that only their Pulseq sequence tells what they are."""

import numpy as np
import pypulseq as pp
import pytest

from epitracr.chain.pipeline import reconstruct
from epitracr.data.headers import ACQUISITION_HEAD
from epitracr.data.messages import Lines
from epitracr.data.result import Result
from epitracr.errors import InputError
from epitracr.formats.sinks import write_scan
from epitracr.formats.sources import open_scan
from epitracr.settings import Settings
from support.files import small_scan

SIZE, FOV, SAMPLES, GAP = 32, 0.24, 64, 0.01
SYSTEM = pp.Opts(max_grad=30, grad_unit="mT/m", max_slew=150, slew_unit="T/m/s")
AXIS = (np.arange(SIZE) - SIZE // 2) / SIZE
GHOST = 0.7


def sequence(*, shots=1, slices=1, repetitions=1, navigators=0, blip=1, labels=False, uneven=False):
    """Ramp-sampled EPI, with blips between the readouts."""
    seq = pp.Sequence(SYSTEM)
    read = pp.make_trapezoid("x", area=SIZE / FOV, duration=400e-6, rise_time=80e-6, system=SYSTEM)
    adc = pp.make_adc(SAMPLES, dwell=6e-6, delay=8e-6, system=SYSTEM)
    for repetition, shot, slice_ in np.ndindex(repetitions, shots, slices):
        rf, select, rephase = pp.make_sinc_pulse(
            np.pi / 3, duration=2e-3, slice_thickness=3e-3, system=SYSTEM, return_gz=True, use="excitation"
        )
        rf.freq_offset = select.amplitude * GAP * slice_
        marks = {"REP": repetition, "SLC": slice_, "NAV": int(navigators > 0)} if labels else {}
        seq.add_block(rf, select, *(pp.make_label(name, "SET", value) for name, value in marks.items()))
        seq.add_block(rephase, pp.make_trapezoid("x", area=-read.area / 2, system=SYSTEM))
        for echo in range(navigators + SIZE // shots):
            if echo >= navigators:
                steps = shot - SIZE // 2 if echo == navigators else shots * (1 + 0.4 * uneven * (echo % 3))
                marked = [pp.make_label("NAV", "SET", 0)] * labels
                seq.add_block(pp.make_trapezoid("y", area=blip * steps / FOV, system=SYSTEM), *marked)
            seq.add_block(pp.scale_grad(read, (-1) ** echo), adc)
        seq.add_block(pp.make_delay(0.05))
    seq.set_definition("FOV", [FOV, FOV, 3e-3])
    return seq


def phantom(y, x):
    """Two soft discs, which show any mirroring."""
    return np.exp(-((np.hypot(y, x) / 0.28) ** 6)) + np.exp(-((np.hypot(y - 0.12, x + 0.08) / 0.07) ** 2))


def scanned(folder, played, stated=None):
    """Measure the phantom along the trajectory of `played`, and reconstruct it with the sequence `stated`."""
    fine = (np.arange(2 * SIZE) - SIZE) / (2 * SIZE)
    kx, ky, _ = played.calculate_kspace()[0].reshape(3, -1, SAMPLES) * FOV
    coils = phantom(fine[:, None], fine) * np.exp(1j * np.multiply.outer([-2, 0, 2], fine))[..., None]
    along_y, along_x = (np.exp(-2j * np.pi * k[..., None] * fine) for k in (ky[:, 0], kx))
    data = np.einsum("ly,cyx,lsx->lcs", along_y, coils, along_x, optimize=True)
    data[kx[:, -1] < kx[:, 0]] *= np.exp(1j * GHOST)
    head = np.zeros(len(data), ACQUISITION_HEAD)
    head["number_of_samples"], head["active_channels"] = SAMPLES, 3
    head["read_dir"], head["phase_dir"], head["slice_dir"] = np.eye(3)
    write_scan(folder / "scan.h5", small_scan(coils={"count": 3}).xml, [Lines(head, data.astype(np.complex64))])
    (stated or played).write(str(folder / "epi.seq"))
    with open_scan(folder / "scan.h5", sequence=folder / "epi.seq") as source:
        items = list(reconstruct(source.description, source.lines, Settings()))
    assert all(isinstance(item, Result) and not item.warnings for item in items), items
    return source.description, items


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"blip": -1},
        {"shots": 2},
        {"navigators": 2},
        {"slices": 2, "repetitions": 2, "navigators": 2, "labels": True},
    ],
    ids=str,
)
def test_the_sequence_gives_lines_polarity_and_shots(tmp_path, fields):
    _, results = scanned(tmp_path, sequence(**fields))
    truth = phantom(AXIS[:, None], AXIS)
    assert len(results) == fields.get("slices", 1) * fields.get("repetitions", 1)
    for result in results:
        pixels = result.image.pixels
        assert np.abs(pixels * truth.sum() / pixels.sum() - truth).max() < 0.05
        assert result.estimates.phase[1] == pytest.approx(GHOST, abs=0.01)
        assert (result.sampling.shots, result.sampling.blip) == (fields.get("shots", 1), fields.get("blip", 1))


def test_slices_repetitions_and_timing_need_no_labels(tmp_path):
    played = sequence(slices=3, repetitions=2)
    description, results = scanned(tmp_path, played)
    assert [result.key[:2] for result in results] == list(np.ndindex(2, 3))
    np.testing.assert_allclose([result.image.head["position"][2] for result in results[:3]], [0, 10, 20], atol=0.01)
    assert description.tr_ms[0] == pytest.approx(1000 * played.duration()[0] / 2, abs=0.01)
    _, _, excited, _, sampled = played.calculate_kspace()
    assert description.te_ms[0] == pytest.approx(
        1000 * (sampled.reshape(-1, SAMPLES)[16].mean() - excited[0]), abs=0.01
    )


def test_another_scans_sequence_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"epi\.seq does not match the data"):
        scanned(tmp_path, sequence(), sequence(navigators=2))


def test_lines_off_a_grid_are_refused(tmp_path):
    with pytest.raises(InputError, match="not 2D EPI on a grid"):
        scanned(tmp_path, sequence(uneven=True))


def test_a_file_that_is_no_sequence_is_refused(tmp_path):
    scanned(tmp_path, sequence())
    (tmp_path / "epi.seq").write_text("A shopping list")
    with pytest.raises(InputError, match=r"epi\.seq"), open_scan(tmp_path / "scan.h5", sequence=tmp_path / "epi.seq"):
        pass
