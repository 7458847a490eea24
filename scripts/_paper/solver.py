"""Figure S1, convergence over starting points, and the segmented FFT against a NUFFT. Both use the true coil maps."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from timeit import repeat

import finufft
import numpy as np
from matplotlib.figure import Figure

from _paper.bench import ONE_PASS, Finding, Scan, Size, rms
from epitracr.data.arrays import Complex, Index, Real, positions
from epitracr.data.headers import Flag, flagged
from epitracr.encoding.phase import DELAY, PHASE
from epitracr.encoding.segmented import Segments
from epitracr.encoding.sense import EchoSets, Sense
from epitracr.simulate import Errors
from epitracr.tracr.ghost import ghost_level
from epitracr.tracr.published import SignalModel, alternate

_MEASURED = Errors(delay=1.8, phase=-2.96)
"""The paper's own: 0.075 cycles/cm over 24 cm."""
_MAP_MATRIX = 32
_FARTHEST_DELAY = 4.0
_CONVERGED = 0.05


@dataclass(frozen=True, eq=False)
class _Problem:
    """A scan as the solver takes it."""

    segments: Segments
    ky: Index
    sets: Index
    lines: Complex
    """[line, x, coil]"""
    maps: Complex
    """[y, x, coil]"""
    errors: Real
    """[set, 2]: the true ones."""

    @property
    def sense(self) -> Sense:
        return Sense(EchoSets(self.segments), self.maps[None], 0.0)

    @classmethod
    def of(cls, scan: Scan) -> "_Problem":
        trains = [train[~flagged(train.head, Flag.PHASE_CORRECTION)] for train in scan.lines[1:]]
        head, data = np.concatenate([t.head for t in trains]), np.concatenate([t.data for t in trains])
        size, reverse = data.shape[2], flagged(head, Flag.REVERSE)
        ky = head["idx"]["kspace_encode_step_1"].astype(int) - size // 2
        sets = 2 * np.repeat(np.arange(len(trains)), [len(train) for train in trains]) + reverse
        forward = np.exp(2j * np.pi * np.outer(positions(size), np.arange(size) + 1 - size / 2)) / np.sqrt(size)
        lines = np.where(reverse[:, None, None], forward.conj(), forward).astype(np.complex64) @ data.swapaxes(1, 2)
        errors = np.empty((2 * len(trains), 2))
        errors[:, DELAY], errors[:, PHASE] = scan.truth.delay[0, 0], scan.truth.phase[0, 0]
        maps = np.ascontiguousarray(np.moveaxis(scan.truth.maps[0], 0, -1))
        return cls(Segments.of(ky, sets, size), ky, sets, lines, maps, errors)


def convergence(size: Size) -> Finding:
    scan = Scan(size._replace(matrix=_MAP_MATRIX), errors=_MEASURED)
    problem = _Problem.of(scan)
    model = SignalModel(problem.sense)
    delays, phases = np.linspace(-1, 1, size.starts) * _FARTHEST_DELAY, np.linspace(-1, 1, size.starts) * np.pi

    def outcome(offset: tuple[float, float]) -> tuple[float, float, float]:
        start = problem.errors.copy()
        start[1, [DELAY, PHASE]] += offset
        found = alternate(problem.sense, problem.lines, start).errors
        image = np.abs(problem.segments.scatter(model.solve(problem.lines, found)))
        miss = (found - problem.errors)[1]
        return abs(miss[DELAY]), abs(np.angle(np.exp(1j * miss[PHASE]))), ghost_level(image, scan.truth.mask[0])

    maps = np.array([outcome(offset) for offset in product(delays, phases)]).T.reshape(3, size.starts, size.starts)
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    titles = ("Delay error, steps", "Phase error, rad", "Ghost, %")
    for axes, values, title in zip(figure.subplots(1, 3), maps, titles, strict=True):
        figure.colorbar(axes.pcolormesh(phases / np.pi, delays, values, vmin=0))
        axes.set(title=title, xlabel="Start less true phase, π", ylabel="Start less true delay, steps")
    converged = np.mean(maps[:2].max(axis=0) < _CONVERGED)
    miss = np.abs(scan.corrected(ONE_PASS).estimates[0, :, 0] - (_MEASURED.delay, _MEASURED.phase)).max()
    rows = [
        (f"Starts within {_FARTHEST_DELAY:.0f} steps and π that reach the truth", "shown as a map", f"{converged:.0%}"),
        ("The same scan in one pass, with no start: largest miss", "", f"{miss:.4f}"),
    ]
    return Finding(figure, rows)


class _Nufft:
    """Equation 1 by gridding: planned, in single precision and on one thread, like the segmented FFT."""

    def __init__(self, problem: _Problem) -> None:
        size, _, coils = problem.maps.shape
        errors = problem.errors[problem.sets]
        ky, kx = np.broadcast_arrays(problem.ky[:, None], np.arange(size) - size // 2 + errors[:, DELAY, None])
        self._plan = finufft.Plan(2, (size, size), coils, eps=1e-4, isign=-1, dtype="complex64", nthreads=1)
        self._plan.setpts(*((2 * np.pi * k.ravel() / size).astype(np.float32) for k in (ky, kx)))
        self._phase = np.repeat(np.exp(1j * errors[:, PHASE]) / size, size).astype(np.complex64)
        self._maps = np.ascontiguousarray(np.moveaxis(problem.maps, -1, 0))

    def normal(self, image: Complex) -> Complex:
        """Apply the model and then its adjoint."""
        samples = self._plan.execute(self._maps * image) * self._phase
        return np.asarray(np.sum(self._maps.conj() * self._plan.execute_adjoint(samples * self._phase.conj()), axis=0))


def nufft(size: Size) -> Finding:
    cases = {"1 shot": (1, 1), f"2 shots, R = {size.factors[-1]}": (2, size.factors[-1])}
    figure = Figure(figsize=(6, 2.2), layout="constrained")
    axes, rows = figure.subplots(), []
    for (name, (shots, acceleration)), paper in zip(cases.items(), ("8 times", "3.1 times"), strict=True):
        segmented, gridded, apart = _race(_Problem.of(Scan(size, shots=shots, acceleration=acceleration)))
        labels = [f"{name}: segmented FFT", f"{name}: FINUFFT"]
        axes.bar_label(axes.barh(labels, [1e3 * segmented, 1e3 * gridded], color=["C0", "C1"]), fmt="%.1f", padding=2)
        ours = f"{gridded / segmented:.1f} times; results {apart:.0e} apart"
        rows.append((f"{name}: time with a NUFFT over the segmented FFT's", paper, ours))
    axes.set(xlabel="Model and adjoint, ms", xmargin=0.12)
    axes.invert_yaxis()
    return Finding(figure, rows)


def _race(problem: _Problem) -> tuple[float, float, float]:
    """Return the seconds of the segmented FFT and of the NUFFT, and the relative difference of their results."""
    model, gridding = SignalModel(problem.sense), _Nufft(problem)
    aliases = model.adjoint(problem.lines, problem.errors)
    image = problem.segments.scatter(aliases)

    def segmented() -> Complex:
        return model.adjoint(model.forward(aliases, problem.errors), problem.errors)

    expected = gridding.normal(image)
    apart = rms(np.abs(problem.segments.scatter(segmented()) - expected)) / rms(np.abs(expected))
    return _seconds(segmented), _seconds(lambda: gridding.normal(image)), apart


def _seconds(work: Callable[[], Complex]) -> float:
    return min(repeat(work, timer=time.process_time, number=2, repeat=5)) / 2
