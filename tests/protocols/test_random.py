"""Random valid protocols: the image is right and the estimates are recovered."""

import numpy as np
import pytest

from epitracr.simulate import Protocol
from support.protocols import assert_right
from support.scans import run


def random_protocol(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    acceleration, shots = pick((1, 1), (1, 1), (1, 2), (1, 3), (1, 4), (2, 1), (2, 2), (3, 1))
    references = [{"kind": "cartesian", "lines": 24}, {"kind": "segmented", "lines": 36}]
    ramp_us, oversampling = pick((0, 1), (0, 2), (100, 2), (160, 2))
    return Protocol(
        matrix=random.integers(40, 57, 2).tolist(),
        shots=shots,
        acceleration=acceleration,
        repetitions=pick(1, 2),
        echoes=pick(1, 1, 2),
        readout={
            "ramp_us": ramp_us,
            "oversampling": oversampling,
            "stated_in": pick("header", "header", "trajectory"),
            "polarity": pick("forward-first", "reversed-first"),
        },
        phase_encoding={
            "blip": pick(1, -1),
            "centre_offset": pick(0, 0, -1),
            "oversampling": pick(0, 0, 0.2),
            "resolution": pick(1, 1, 0.9),
        },
        slices={
            "count": pick(1, 1, 2),
            "shots_interleaved": pick(True, False),
            "angles_deg": random.uniform(-30, 30, 3).tolist(),
            "centre_mm": random.uniform(-20, 20, 3).tolist(),
        },
        coils={"count": pick(8, 12) if acceleration == 1 else 16, "noise_lines": pick(0, 32)},
        navigators={"count": pick(0, 3, 3)},
        reference=pick(*references) if acceleration > 1 else pick(None, None, references[0]),
        errors={"delay": random.uniform(-2, 2), "phase": random.uniform(-3, 3), "delay_drift": 0.03},
        converter={
            "style": pick("plain", "siemens-epi", "siemens-default"),
            "end_flags": pick("every-repetition", "last", "none"),
            "extra_lines": pick(False, True),
            "scale": 10 ** random.uniform(-8, 8),
        },
        seed=seed,
    )


@pytest.mark.parametrize("seed", range(24))
def test_random_protocol(seed):
    assert_right(run(random_protocol(seed)))
