"""Reconstruct simulated scans and compare what comes out with their truth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epitracr.chain.host import Host
from epitracr.chain.pipeline import reconstruct
from epitracr.configuration import load_settings
from epitracr.data.calibration import CalibrationData
from epitracr.data.frame import Notice
from epitracr.data.result import Result
from epitracr.formats.mrd.header import parse_header
from epitracr.simulate import Protocol, SimulatedScan, simulate

ONE_THREAD = Host(workers=1)


@dataclass
class Run:
    scan: SimulatedScan
    results: list[Result]
    notices: list[Notice]
    single_band: list[Result] = ()

    @property
    def complaints(self):
        """The text of every warning and of every report of a lost frame."""
        texts = [notice.text for notice in self.notices if notice.level != "info"]
        return texts + [warning for result in self.results for warning in result.warnings]

    @property
    def complete(self):
        """Whether each image of the protocol came exactly once."""
        protocol = self.scan.protocol
        keys = [(r.key.repetition, r.key.slice, r.key.contrast, r.key.set) for r in self.results]
        shape = protocol.repetitions, protocol.slices.count, protocol.echoes, protocol.sets
        return sorted(keys) == list(np.ndindex(shape))

    def series(self, slice_=0):
        """Magnitudes [image, y, x] of one slice, in order of arrival."""
        return np.array([np.abs(r.image.pixels) for r in self.results if r.key.slice == slice_], float)

    @cached_property
    def errors(self):
        """Each image's RMS difference from the truth over its maximum, in percent.

        A slice's first image fixes one smooth gain, so shading is free and a change of scale over the run is not.
        """
        truth, gains, errors = self.scan.truth, {}, []
        for result in self.results:
            key, pixels = result.key, np.abs(result.image.pixels).astype(float)
            image = truth.image_at(key.repetition, key.slice)
            expected = image * truth.weight[key.repetition, key.contrast, key.set]
            if key.slice not in gains:
                gains[key.slice] = smooth_gain(pixels, expected)
            errors.append(100 * np.sqrt(np.mean((pixels / gains[key.slice] - expected) ** 2)) / image.max())
        return np.array(errors)

    @property
    def error(self):
        return self.errors.max()

    @property
    def delay_miss(self):
        """The largest miss of any delay, in k-space steps."""
        return np.abs(self._misses("delay")).max()

    @property
    def phase_miss(self):
        """The largest miss of any phase, in radians."""
        return np.abs(np.angle(np.exp(1j * self._misses("phase")))).max()

    def _misses(self, name):
        truth = getattr(self.scan.truth, name)
        return np.array([getattr(r.estimates, name) - truth[r.key.repetition, r.key.slice] for r in self.results])


def run(scan, overrides=None, *, given=None, lines=None, xml=None, host=ONE_THREAD, **options):
    """Reconstruct a `Protocol` or a `SimulatedScan`, optionally with other lines or another header than its own."""
    if isinstance(scan, Protocol):
        scan = simulate(scan)
    description, settings = parse_header(xml or scan.xml), load_settings(None, overrides)
    items = list(
        reconstruct(
            description,
            scan.lines() if lines is None else lines,
            settings,
            given or CalibrationData(),
            host=host,
            **options,
        )
    )
    results, notices = ([item for item in items if isinstance(item, kind)] for kind in (Result, Notice))
    return Run(scan, [r for r in results if not r.single_band], notices, [r for r in results if r.single_band])


def smooth_gain(pixels, expected):
    """The quartic in y and x that best turns `expected` into `pixels`, held to its range within the object."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in expected.shape), indexing="ij")
    terms = np.polynomial.polynomial.polyvander2d(y, x, (4, 4))[..., (np.add.outer(range(5), range(5)) < 5).ravel()]
    gain = terms @ np.linalg.lstsq((terms * expected[..., None]).reshape(expected.size, -1), pixels.ravel(), None)[0]
    within = gain[expected > 0.2 * expected.max()]
    return np.clip(gain, within.min(), within.max())
