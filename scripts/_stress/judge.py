"""Hold each image of a scan against the truth."""

from typing import NamedTuple

import numpy as np

from _stress.scans import harsh_protocol
from epitracr.chain.host import Host
from epitracr.chain.pipeline import reconstruct
from epitracr.data.arrays import Real
from epitracr.data.frame import Notice
from epitracr.data.result import Result
from epitracr.errors import InputError
from epitracr.formats.mrd.header import parse_header
from epitracr.settings import Settings
from epitracr.simulate import simulate

WRONG, SOUND = 10.0, 5.0
"""The error in percent above which an image is wrong, and below which it is sound."""


class Judged(NamedTuple):
    """One image of a slice that crosses the head, in a volume with RF."""

    seed: int
    result: Result
    error: float
    warnings: tuple[str, ...]
    """Its own, and those about its scan."""


def _gain(magnitude: Real, truth: Real) -> Real:
    """Return the smooth shading that the coils give the head."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in truth.shape), indexing="ij")
    terms = np.stack([y**i * x**j for i in range(5) for j in range(5 - i)], axis=-1)
    gain = terms @ np.linalg.lstsq((terms * truth[..., None]).reshape(truth.size, -1), magnitude.ravel(), None)[0]
    within = gain[truth > 0.2 * truth.max()]
    return np.asarray(np.clip(gain, max(within.min(), 0.2 * within.max()), within.max()))


def error_of(magnitude: Real, truth: Real) -> float:
    """Return the RMS error over the FOV beyond the noise, in percent of the head's RMS.

    Noise raises the magnitude as it does in the columns beside the head, and is the flat floor of the error's spectrum.
    """
    head = truth > 0.1 * truth.max()
    noise = np.median(magnitude[:, np.argsort(truth.sum(axis=0))[:4]])
    gain = _gain(np.sqrt(np.maximum(magnitude**2 - noise**2, 0)), truth)
    difference = magnitude / gain - np.hypot(truth, noise / gain)
    spectrum = np.abs(np.fft.fft2(difference, norm="ortho")) ** 2
    beyond = max(spectrum.mean() - np.median(spectrum) / np.log(2), 0)
    return float(100 * np.sqrt(beyond / np.mean(truth[head] ** 2)))


def judge(seed: int) -> list[Judged] | None:
    """Reconstruct a scan with the default settings. Return None if it is refused."""
    scan = simulate(harsh_protocol(seed))
    try:
        items = list(reconstruct(parse_header(scan.xml), scan.lines(), Settings(), host=Host(workers=1)))
    except InputError:
        return None
    general = tuple(item.text for item in items if isinstance(item, Notice) and item.level == "warning")
    judged = []
    for result in (item for item in items if isinstance(item, Result) and not item.single_band):
        truth = scan.truth.image_at(result.key.repetition, result.key.slice)
        if truth.any() and scan.truth.weight[result.key.repetition].any():
            judged.append(Judged(seed, result, error_of(np.abs(result.image.pixels), truth), result.warnings + general))
    return judged
