"""Every layout of a multiband scan is recognised and separated without settings."""

from dataclasses import replace

import numpy as np
import pytest

from _stress.scans import harsh_protocol
from epitracr.data.calibration import CalibrationData
from epitracr.formats.mrd.header import parse_header
from epitracr.simulate import simulate
from support.multiband import ERROR_LIMIT, assert_separated, multiband
from support.scans import run

SIEMENS = {"converter": {"style": "siemens-epi"}}
HEADER = {"layout": "header"}
LAYOUTS = {
    "product": multiband(**SIEMENS),
    "cmrr": multiband(4, 3, encoding={"layout": "cmrr"}, **SIEMENS),
    "no shift": multiband(2, encoding={"shift": 0}),
    "the other sign": multiband(encoding={"shift": -3}),
    "shared phase": multiband(encoding={"shared_phase": True, "cycle_start": 1}, slices={"centre_mm": (0, 0, 17)}),
    "a phase for each band": multiband(encoding={"band_phase": 3}),
    "groups by number and centre": multiband(encoding={"counter": "group", "position": "centre"}),
    "one group": multiband(groups=1),
    "a single volume": multiband(repetitions=1),
    "no navigators": multiband(navigators={"count": 0}, errors={"delay": -1.7, "phase": 2.6}),
    "slices with very different ghosts": multiband(errors={"delay_per_slice": 0.3, "phase_per_slice": 0.3}),
    "odd matrix": multiband(matrix=(47, 43)),
    "two echoes": multiband(2, echoes=2),
    "two shots": multiband(2, shots=2, errors={"shot_scatter": 0}),
    "accelerated": multiband(2, acceleration=2, reference={"kind": "segmented"}, encoding={"shift": 2}),
    "header and Cartesian reference": multiband(encoding=HEADER, reference={}, navigators={"count": 0}),
    "header and EPI reference": multiband(encoding=HEADER, reference={"kind": "epi", "lines": 48}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layout(name):
    assert_separated(run(LAYOUTS[name]))


@pytest.mark.parametrize("seed", [5397, 5400])
def test_a_smaller_factor_that_fits_nearly_as_well_may_not_leave_a_group_unseen(seed):
    protocol = replace(harsh_protocol(seed), repetitions=2)
    results = run(protocol).results
    assert {one.sampling.multiband for one in results} == {protocol.multiband.factor}
    assert len(results) == 2 * protocol.slices.count


def test_factor_eight():
    assert_separated(run(multiband(8, 1, coils={"count": 32, "noise": 0.001}, matrix=(54, 40))), 1.0, 0.05)


@pytest.mark.parametrize("name", ["product", "cmrr"])
def test_the_single_band_reference_is_a_series_of_its_own_and_unshifted(name):
    outcome = run(LAYOUTS[name])
    assert sorted(one.key.slice for one in outcome.single_band) == list(range(LAYOUTS[name].slices.count))
    assert {int(one.image.head["image_series_index"]) for one in outcome.results} == {0}
    assert 0 not in {int(one.image.head["image_series_index"]) for one in outcome.single_band}
    assert replace(outcome, results=outcome.single_band).error < 0.5


def test_each_slice_has_the_place_of_its_reference():
    outcome = run(LAYOUTS["groups by number and centre"])
    places = {one.key.slice: one.image.head["position"] for one in outcome.single_band}
    assert len({tuple(place) for place in places.values()}) == 6
    for result in outcome.results:
        np.testing.assert_array_equal(result.image.head["position"], places[result.key.slice])


def test_the_reference_may_be_a_scan_of_its_own():
    protocol = LAYOUTS["header and Cartesian reference"]
    reference = simulate(replace(protocol, parts=("reference",)))
    given = CalibrationData(reference=(parse_header(reference.xml), reference.lines()))
    assert_separated(run(replace(protocol, parts=("images",)), given=given))


def test_what_was_found_is_said_and_settings_override_it():
    found = [notice.text for notice in run(multiband(encoding={"shift": -3})).notices]
    assert any("factor 3" in text and "-1/3" in text for text in found), found
    assert_separated(run(multiband(), {"multiband.factor": 3, "multiband.shift": 3, "multiband.groups": "position"}))


def test_navigators_remove_the_mean_ghost_of_a_group_and_none_removes_nothing():
    ours, navigators, nothing = (
        run(multiband(), {"correction.method": name}) for name in ("tracr", "navigator", "none")
    )
    assert navigators.complete
    assert nothing.complete
    assert 3 * ours.error < navigators.error < 0.5 * nothing.error
    assert len({one.estimates.phase[1] for one in navigators.results}) == 2 * 2


def test_what_the_group_shares_is_followed_in_every_frame():
    drifting = {"delay_drift": 0.08, "phase_drift": -0.1}
    assert_separated(run(multiband(repetitions=5, navigators={"count": 0}, errors=drifting)))


@pytest.mark.parametrize("navigators", [0, 3])
def test_frequency_drift_is_removed(navigators):
    protocol = multiband(repetitions=5, te_ms=25, navigators={"count": navigators}, errors={"frequency_drift_hz": 5})
    assert_separated(run(protocol))
    assert run(protocol, {"correction.drift": False}).error > 3 * ERROR_LIMIT


def test_a_few_millimetres_of_motion_are_neither_masked_nor_leak():
    outcome = run(multiband(repetitions=3, subject={"poses": [(0, 0, 0), (0.5, -0.4, 1), (-0.5, 0.5, -1)]}))
    assert_separated(outcome, 1.2, 0.05)


def test_activation_stays_in_its_slice():
    protocol = multiband(groups=1, repetitions=2, coils={"count": 24, "noise": 0.0})
    lines = list(simulate(protocol).lines())
    (brighter,) = simulate(
        replace(
            protocol,
            subject={"empty_slices": (0, 2)},
            repetitions=1,
            multiband={"factor": 3, "shift": 3, "single_band": False},
        )
    ).lines()
    lines[-1].data[...] += 0.05 * brighter.data
    outcome = run(protocol, lines=lines)
    change = [
        np.linalg.norm(np.diff(outcome.series(k), axis=0)) / np.linalg.norm(outcome.series(k)[0]) for k in range(3)
    ]
    assert change[1] == pytest.approx(0.05, rel=0.05)
    assert max(change[0], change[2]) < 0.02 * change[1]


def test_a_reference_that_is_distorted_otherwise_than_the_scan_still_separates_it():
    real = {"field_map_hz": 40, "t2_star_ms": 45}
    assert_separated(run(multiband(encoding=HEADER, reference={}, te_ms=25, subject=real)), 1.2, 0.05)


def test_coil_compression_does_not_cost_the_separation():
    protocol = multiband(4, 1, coils={"count": 32, "noise": 0.005})
    assert run(protocol).error < 1.02 * run(protocol, {"coils.max_snr_loss": 0}).error


def random_multiband(seed):
    random = np.random.default_rng([seed, 2])

    def pick(*choices):
        return choices[random.integers(len(choices))]

    factor, acceleration = pick((2, 1), (2, 2), (3, 1), (4, 1), (5, 1), (6, 1))
    layout = pick("product", "cmrr", "header")
    referenced = layout == "header" or acceleration > 1
    return multiband(
        factor,
        3 if layout == "cmrr" else pick(1, 2),
        matrix=random.integers(40, 53, 2).tolist(),
        acceleration=acceleration,
        echoes=pick(1, 1, 2),
        repetitions=1,
        encoding={
            "layout": layout,
            "shift": pick(3, -3, 4) if factor * acceleration > 3 else pick(2, 3, -3),
            "cycle_start": pick(0, 1),
            "shared_phase": pick(False, True),
        },
        slices={"interleaved": pick(False, True), "centre_mm": random.uniform(-15, 15, 3).tolist()},
        readout={"ramp_us": pick(0, 160)},
        phase_encoding={"blip": pick(1, -1), "partial_fourier": pick(1, 1, 0.875)},
        coils={"count": 32},
        navigators={"count": pick(0, 3)},
        reference={"kind": pick("cartesian", "segmented")} if referenced else None,
        errors={"delay": random.uniform(-1.5, 1.5), "phase": random.uniform(-3, 3)},
        converter={"style": pick("plain", "siemens-epi", "siemens-default")},
        seed=seed,
    )


@pytest.mark.parametrize("seed", range(10))
def test_random_protocol(seed):
    protocol = random_multiband(seed)
    assert_separated(run(protocol), 1.0 if protocol.phase_encoding.partial_fourier == 1 else 1.4, 0.05)


def test_a_shifted_reference_whose_bands_do_not_meet_in_the_head_brings_a_warning():
    protocol = multiband(2, encoding={"layout": "cmrr"}, slices={"interleaved": False}, subject={"empty_slices": (1,)})
    assert "CAIPI shift is uncertain" in run(protocol).complaints[0]
