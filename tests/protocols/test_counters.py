"""Several images per scan: echoes, averages, sets, slices and repetitions."""

import numpy as np
import pytest

from epitracr.simulate import simulate
from support.protocols import assert_right, small
from support.scans import run

LOOPS = {
    "echoes": {"echoes": 3, "repetitions": 2},
    "echoes after one set of navigators": {"echoes": 3, "shots": 2, "navigators": {"every_echo": False}},
    "sets": {"sets": 2, "repetitions": 2},
    "averages": {"averages": 2, "shots": 2},
    "Siemens averages": {"averages": 3, "converter": {"style": "siemens-epi"}},
    "fading signal": {"repetitions": 4, "subject": {"weights": (1, 0.2, 0.05, 1)}},
    "diffusion-like phase": {"repetitions": 4, "subject": {"weights": (1, 0.3), "phase_change": 4.0}},
    "interleaved slices": {"slices": {"count": 3, "interleaved": True}, "errors": {"delay_per_slice": 0.2}},
    "shots across slices": {"shots": 2, "slices": {"count": 2}, "repetitions": 2},
    "shots within slices": {"shots": 2, "slices": {"count": 2, "shots_interleaved": False}, "repetitions": 2},
}


@pytest.mark.parametrize("name", LOOPS)
def test_loops(name):
    assert_right(run(small(**LOOPS[name])))


def test_averages_lower_the_noise():
    def noise(averages):
        outcome = run(small(averages=averages, repetitions=2, coils={"noise": 0.01}))
        first, second = outcome.series() / outcome.series().mean()
        return (first - second)[outcome.scan.truth.image[0] > 0.3].std()

    assert noise(4) / noise(1) == pytest.approx(0.5, abs=0.08)


def test_averages_can_stay_apart():
    outcome = run(small(averages=3), {"output.averages": "separate"})
    assert [int(result.image.head["average"]) for result in outcome.results] == [0, 1, 2]
    assert outcome.error < 0.6


def test_a_frame_without_signal_does_not_derail_the_next():
    outcome = run(small(repetitions=3, subject={"weights": (1, 0, 1)}))
    assert outcome.complete
    assert outcome.error < 0.6
    assert outcome.results[2].estimates.delay == pytest.approx([0, 0.6], abs=0.025)


def test_each_image_has_the_geometry_of_its_slice():
    scan = simulate(
        small(slices={"count": 3, "interleaved": True, "angles_deg": (5, 20, 30), "centre_mm": (9, -20, 30)})
    )
    outcome = run(scan)
    assert_right(outcome)
    for result in outcome.results:
        head, pixels = result.image.head, result.image.pixels
        y, x = (np.array(np.unravel_index(pixels.argmax(), pixels.shape)) - 24) * scan.protocol.pixel_mm
        lps = head["position"] + x * head["read_dir"] + y * head["phase_dir"]
        assert np.linalg.norm(lps * (-1, -1, 1) - scan.truth.marker_ras[head["slice"]]) < scan.protocol.pixel_mm
