"""Draw a harsh scan from a seed."""

from typing import Any, TypeVar

import numpy as np

from epitracr.simulate import Protocol

_Choice = TypeVar("_Choice")

_REPETITIONS = 3


def harsh_protocol(seed: int) -> Protocol:
    """Every hardship is drawn on its own, so most scans have two or three."""
    random = np.random.default_rng([seed, 1])

    def pick(*choices: _Choice) -> _Choice:
        return choices[random.integers(len(choices))]

    def sometimes(chance: float) -> bool:
        return bool(random.random() < chance)

    factor = pick(2, 3, 4, 6) if sometimes(0.15) else 1
    coils = pick(16, 32) if factor > 1 else pick(1, 1, 2, 4, 8, 8, 16, 32)
    acceleration = pick(1, 1, 1, 2, 3 if factor == 1 else 1) if coils >= 8 * min(factor, 4) else 1
    shots = pick(1, 1, 1, 2, 3, 4, 8, 12) if factor == acceleration == 1 else pick(1, 1, 1, 2)
    slices = factor * pick(1, 2) if factor > 1 else pick(1, 1, 2, 3)
    layout = pick("product", "cmrr", "header") if slices > factor else pick("product", "header")
    referenced = acceleration > 1 or (factor > 1 and layout == "header") or (factor == 1 and sometimes(0.2))

    subject: dict[str, Any] = {"size": pick(1.0, 1.0, 1.0, 0.6, 1.15, 1.22)}
    errors: dict[str, Any] = {"delay": random.uniform(-2, 2), "phase": random.uniform(-3, 3), "delay_drift": 0.02}
    if sometimes(0.25):
        subject["centre"] = random.uniform(-0.15, 0.15, 2).tolist()
    if sometimes(0.25):
        subject["poses"] = [(0, 0, 0), *(pick(1, 2, 4) * random.uniform(-1, 1, (_REPETITIONS - 1, 3))).tolist()]
    if referenced and sometimes(0.15):
        subject["reference_pose"] = (pick(2, 6) * random.uniform(-1, 1, 3)).tolist()
    if slices > 1 and sometimes(0.3):
        subject["empty_slices"] = (int(random.integers(slices)),)
    if sometimes(0.1):
        subject["weights"] = pick((0, 1, 1), (1, 0, 1), (1, 4, 1), (4, 1, 1)) if factor == 1 else (1, 1, 0.5)
    if sometimes(0.2):
        subject["breathing_hz"] = random.uniform(1, 4)
    if sometimes(0.15):
        errors["spikes"] = ((int(random.integers(_REPETITIONS)), int(random.integers(slices)), pick(0.1, 0.5, 3)),)
    if sometimes(0.15):
        errors["frequency_drift_hz"] = random.uniform(-5, 5)
    return Protocol(
        **dict[str, Any](
            matrix=(pick(48, 56, 64), pick(48, 56)),
            shots=shots,
            acceleration=acceleration,
            repetitions=_REPETITIONS,
            te_ms=25,
            slices={"count": slices, "gap_mm": 100 / slices - 3 if factor > 1 else 1},
            multiband={"factor": factor, "layout": layout, "shift": pick(2, 3, -3) if factor < 4 else pick(3, -3)},
            coils={"count": coils, "noise": pick(0.002, 0.002, 0.005, 0.01, 0.02, 0.05)},
            navigators={"count": pick(0, 3)},
            reference={"kind": pick("cartesian", "segmented"), "lines": 32} if referenced else None,
            errors=errors,
            subject=subject,
            seed=seed,
        )
    )
