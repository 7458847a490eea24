"""The simulated scanner that all experiments share. Its errors were fixed before any result was seen."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epitracr.chain.host import Host
from epitracr.chain.pipeline import reconstruct
from epitracr.configuration import load_settings
from epitracr.data.arrays import Real
from epitracr.data.result import Result
from epitracr.formats.mrd.header import parse_header
from epitracr.simulate import Coils, Errors, Navigators, Protocol, Readout, Reference, Subject, simulate
from epitracr.tracr.ghost import ghost_level

CALIBRATION = Navigators(delay_error=0.06, phase_error=0.07)
STEADY = Errors(delay=0.6, phase=0.5)
DRIFTING = Errors(delay=0.6, phase=0.5, delay_drift=0.005, phase_drift=0.01)

NONE, CALIBRATED, PAGE = "No correction", "Calibrated", "PAGE"
FROM_CALIBRATION, FROM_ZERO, ONE_PASS = "TrACR, calibrated start", "TrACR, zero start", "TrACR in one pass"
DEFAULT = "With each shot's field"
_METHODS = {
    NONE: ("none", "auto"),
    CALIBRATED: ("calibrated", "auto"),
    PAGE: ("page", "auto"),
    FROM_CALIBRATION: ("tracr-paper", "navigator"),
    FROM_ZERO: ("tracr-paper", "zero"),
    ONE_PASS: ("tracr", "zero"),
    DEFAULT: ("tracr", "auto"),
}


class Size(NamedTuple):
    """How large the experiments are."""

    matrix: int = 160
    coils: int = 32
    repetitions: int = 20
    factors: tuple[int, ...] = (1, 2, 3, 4)
    """Of shots and of acceleration."""
    kept: tuple[float, ...] = (1.0, 0.75, 0.5, 0.3, 0.2, 0.1, 0.05)
    """Shares of k-space along each axis."""
    starts: int = 11
    """Along each axis of the map of convergence."""


QUICK = Size(matrix=32, coils=8, repetitions=6, factors=(1, 2), kept=(1.0, 0.5), starts=3)


class Finding(NamedTuple):
    """An experiment's figure, and rows of: what was measured, the paper's value, ours."""

    figure: Figure
    rows: list[tuple[str, str, str]]


@dataclass(frozen=True, eq=False)
class Series:
    """What one method made of a scan."""

    images: Real
    """[repetition, y, x]"""
    ghost: Real
    """[repetition]: RMS outside the head over the image's maximum, in percent, noise included."""
    estimates: Real
    """[repetition, 2, set]: delays, then phases, without set 0."""
    seconds: Real
    """[repetition]: processor time. The first includes the coil maps."""


class Scan:
    """One slice with a flat readout, a mapping scan and a calibration, as in the paper."""

    def __init__(
        self,
        size: Size,
        *,
        shots: int = 1,
        acceleration: int = 1,
        repetitions: int = 1,
        errors: Errors = STEADY,
        breathing_hz: float = 0.0,
    ) -> None:
        protocol = Protocol(
            matrix=(size.matrix, size.matrix),
            shots=shots,
            acceleration=acceleration,
            repetitions=repetitions,
            readout=Readout(oversampling=1, ramp_us=0),
            coils=Coils(count=size.coils),
            navigators=CALIBRATION,
            reference=Reference(lines=32),
            errors=errors,
            tr_ms=3000,
            te_ms=56 if breathing_hz else None,
            subject=Subject(breathing_hz=breathing_hz),
        )
        simulated = simulate(protocol)
        self.truth, self.description, self.lines = simulated.truth, parse_header(simulated.xml), list(simulated.lines())

    def corrected(self, method: str, **correction: object) -> Series:
        """Reconstruct with the paper's SENSE image and, but for `DEFAULT`, its error model."""
        name, init = _METHODS[method]
        paper = {} if method == DEFAULT else {"model": "linear", "drift": False}
        correction = {"method": name, "init": init, **paper, **correction}
        overrides = {f"correction.{key}": value for key, value in correction.items()}
        settings = load_settings(None, overrides | {"output.combine": "sense"})
        results, clock = [], [time.process_time()]
        for item in reconstruct(self.description, self.lines, settings, host=Host(workers=1)):
            if isinstance(item, Result):
                results.append(item)
                clock.append(time.process_time())
        images = np.array([result.image.pixels for result in results])
        return Series(
            images,
            np.array([ghost_level(image, self.truth.mask[0]) for image in images]),
            np.array([(result.estimates.delay[1:], result.estimates.phase[1:]) for result in results]),
            np.diff(clock),
        )


def show(axes: Axes, image: Real, ghost: float) -> None:
    """Draw an image windowed to 20% of its maximum, with its ghost level."""
    axes.imshow(np.round(image / image.max() * 320), cmap="gray", vmin=0, vmax=64, interpolation="nearest")
    axes.text(0.02, 0.02, f"{ghost:.2f}%", color="gold", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def rms(values: Real) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def change(values: Real | float, baseline: Real | float) -> str:
    """Say by how much `values` differ from `baseline`, on average."""
    return f"{np.mean(np.divide(values, baseline)) - 1:+z.0%}"
