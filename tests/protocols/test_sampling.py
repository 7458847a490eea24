"""Ways to cover k-space."""

import numpy as np
import pytest

from support.protocols import LIMITS, assert_right, small
from support.scans import run

SAMPLINGS = {
    "plain": {},
    "blip down": {"shots": 2, "phase_encoding": {"blip": -1}},
    "reversed first": {"readout": {"polarity": "reversed-first"}},
    "centre line early": {"phase_encoding": {"centre_offset": -1}},
    "centre line late": {"phase_encoding": {"centre_offset": 2}},
    "odd": {"matrix": (45, 45)},
    "odd and flat": {"matrix": (47, 43), "readout": {"ramp_us": 0, "oversampling": 1}},
    "wide": {"matrix": (40, 64)},
    "tall": {"matrix": (64, 40)},
    "phase oversampling": {"phase_encoding": {"oversampling": 0.25}},
    "odd phase oversampling": {"phase_encoding": {"oversampling": 0.15}},
    "head beyond the FOV": {"phase_encoding": {"oversampling": 0.5}, "subject": {"size": 1.3}},
    "reduced phase resolution": {"phase_encoding": {"resolution": 0.75}},
    "both at once": {"phase_encoding": {"oversampling": 0.25, "resolution": 0.75}},
    "shots that do not divide the lines": {"matrix": (50, 48), "shots": 3},
    "no navigators": {"navigators": {"count": 0}, "errors": {"delay": 3.6, "phase": -2.96}},
    "two navigators": {"navigators": {"count": 2}},
    "one coil": {"coils": {"count": 1}},
    "flyback": {"readout": {"polarity": "flyback"}},
    "flyback in shots": {"shots": 2, "readout": {"polarity": "flyback"}, "errors": {"shot_scatter": 0.2}},
}


@pytest.mark.parametrize("name", SAMPLINGS)
def test_sampling(name):
    assert_right(run(small(**SAMPLINGS[name])))


def test_flyback_that_no_navigators_confirm_brings_a_warning_until_it_is_set():
    protocol = small(readout={"polarity": "flyback"}, navigators={"count": 0})
    assumed = run(protocol)
    assert "taken as flyback" in assumed.complaints[0]
    assert assumed.error < LIMITS[1][0]
    assert_right(run(protocol, {"scan.polarity": "flyback"}))


@pytest.mark.parametrize("acceleration", LIMITS)
def test_the_limits_tell_a_correction_from_none_and_from_the_navigators(acceleration):
    error_limit, miss_limit = LIMITS[acceleration]
    protocol = small(acceleration=acceleration, reference={}, coils={"count": 16})
    assert run(protocol, {"correction.method": "none"}).error > 2 * error_limit
    navigators = run(protocol, {"correction.method": "navigator"})
    assert min(navigators.delay_miss, navigators.phase_miss) > 1.4 * miss_limit


@pytest.mark.parametrize(
    ("shots", "acceleration", "blip"), [(1, 1, 1), (3, 1, -1), (1, 2, -1), (2, 2, 1), (1, 3, 1), (2, 4, 1)]
)
def test_shots_and_acceleration_are_told_from_the_lines(shots, acceleration, blip):
    fields = {"matrix": (64, 48), "coils": {"count": 16}, "reference": {}, "phase_encoding": {"blip": blip}}
    outcome = run(small(shots=shots, acceleration=acceleration, **fields))
    sampling = outcome.results[0].sampling
    assert (sampling.shots, sampling.acceleration, sampling.blip) == (shots, acceleration, blip)
    assert_right(outcome)


def zero_filled_truth(outcome):
    """The true image less the lines that were not measured, up to the head's own phase."""
    encoding, image = outcome.scan.protocol.phase_encoding, outcome.scan.truth.image[0]
    kspace = np.fft.fftshift(np.fft.fft(image, axis=0), 0)[:: encoding.blip]
    kspace[: round(len(image) * (1 - encoding.partial_fourier))] = 0
    return np.abs(np.fft.ifft(kspace[:: encoding.blip], axis=0))


@pytest.mark.parametrize(("blip", "style"), [(1, "plain"), (-1, "plain"), (1, "siemens-epi")])
def test_partial_fourier_loses_no_more_than_its_missing_lines(blip, style):
    outcome = run(small(phase_encoding={"partial_fourier": 0.75, "blip": blip}, converter={"style": style}))
    image = outcome.scan.truth.image[0]
    unavoidable = 100 * np.sqrt(np.mean((zero_filled_truth(outcome) - image) ** 2)) / image.max()
    assert_right(outcome, error=unavoidable + 0.4)


@pytest.mark.parametrize("filling", ["homodyne", "pocs"])
@pytest.mark.parametrize("blip", [1, -1])
def test_filling_partial_fourier_is_sharper(filling, blip):
    protocol = small(phase_encoding={"partial_fourier": 0.75, "blip": blip})
    assert_right(run(protocol, {"output.partial_fourier": filling}), error=0.6 * run(protocol).error)
