"""The real-valued parts into which complex pixels are split."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epitracr.errors import UsageError
from epitracr.settings import Settings

_PI = np.nextafter(np.float32(np.pi), np.float32(0))
"""The float32 that is nearest to pi lies above it, where programs that check for radians would stumble."""

PARTS: dict[str, Callable[[NDArray[Any]], NDArray[Any]]] = {
    "": np.asarray,
    "mag": np.abs,
    "phase": lambda pixels: np.clip(np.angle(pixels), -_PI, _PI),
    "real": np.real,
    "imag": np.imag,
}
"""By the value of BIDS' `part` entity. Without one, the pixels stay as they are."""


def choose_parts(settings: Settings, named: str) -> tuple[str, ...]:
    """Return the parts to write, given the one that the output's name or format calls for."""
    output = settings.output
    if named not in PARTS:
        raise UsageError(f"The output's name says part-{named}. BIDS knows mag, phase, real and imag.")
    pair = ("real", "imag") if named in ("real", "imag") else ("mag", "phase")
    parts = pair if output.phase or (named and output.dtype == "complex64") else (named,)
    if output.combine == "rss" and need_phase(parts):
        raise UsageError("The output needs the phase, which output.combine=rss discards. Use adaptive or sense.")
    return parts


def need_phase(parts: tuple[str, ...]) -> bool:
    return not set(parts) <= {"", "mag"}
