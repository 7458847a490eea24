"""The demo: one simulated series goes to a server on loopback, once for each way to correct it."""

import logging
from dataclasses import dataclass

import numpy as np

from epitracr.data.arrays import Real
from epitracr.server.replay import Returned, replay
from epitracr.server.scan_log import logger
from epitracr.server.server import running
from epitracr.simulate import Coils, Errors, Protocol, simulate
from epitracr.tracr.ghost import ghost_level

PROTOCOL = Protocol(
    matrix=(128, 128),
    shots=2,
    repetitions=20,
    coils=Coils(count=16),
    errors=Errors(delay_drift=0.005, phase_drift=0.01),
)
_METHODS = {"none": "No correction", "calibrated": "Calibrated once", "tracr": "EPI-TrACR"}


@dataclass(frozen=True, eq=False)
class Outcome:
    """The series as one method returned it."""

    method: str
    title: str
    last_image: Real
    ghost: Real
    """[repetition]: RMS outside the true head over the image's maximum, in percent, noise included."""


def compare_methods(protocol: Protocol) -> list[Outcome]:
    """Reconstruct a scan of one slice without correction, with a calibration and with EPI-TrACR."""
    scan = simulate(protocol)
    lines, outcomes = list(scan.lines()), []
    logger.setLevel(logging.ERROR)  # The run without correction is meant to fail the self-check.
    with running() as server:
        for method, title in _METHODS.items():
            parameters = {"correction.method": method, "output.dtype": "float32"}
            replies = replay(scan.xml, lines, server.host, server.port, parameters=parameters)
            images = [reply.image.pixels for reply in replies if isinstance(reply, Returned)]
            ghost = np.array([ghost_level(image, scan.truth.mask[0]) for image in images])
            outcomes.append(Outcome(method, title, images[-1], ghost))
    return outcomes
