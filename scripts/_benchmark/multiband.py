"""Slice separation beside pygrappa's split slice-GRAPPA, on the same made lines."""

import io
import time
from collections.abc import Iterator
from contextlib import redirect_stderr
from dataclasses import replace

import numpy as np
from pygrappa import splitslicegrappa
from scipy import fft

from _benchmark.workload import Bench, Case, Row
from epitracr.chain.host import Host
from epitracr.chain.pipeline import reconstruct
from epitracr.configuration import load_settings
from epitracr.data.arrays import Complex, Real, positions
from epitracr.data.headers import Flag, flagged
from epitracr.data.messages import Lines
from epitracr.data.result import Result
from epitracr.formats.mrd.header import parse_header
from epitracr.simulate import Coils, Converter, Readout, SimulatedScan, Subject, simulate

_NOISE, _ACTIVATION, _FRAMES = 0.005, 0.05, 3
_SUBJECT = Subject(field_map_hz=40, t2_star_ms=45)


def _scan(case: Case) -> tuple[SimulatedScan, list[Lines]]:
    """Of three frames, the first two differ in their noise, and the last two in the signal of the middle slice."""
    base = case.protocol(_FRAMES)
    protocol = replace(
        base,
        readout=Readout(ramp_us=0, oversampling=1),
        coils=Coils(count=case.coils, noise=_NOISE),
        errors=replace(base.errors, delay_drift=0, phase_drift=0),
        subject=_SUBJECT,
        converter=Converter(),
    )
    others = tuple(number for number in range(case.slices) if number != case.slices // 2)
    alone = replace(protocol, coils=Coils(count=case.coils, noise=0), subject=replace(_SUBJECT, empty_slices=others))
    lines, (*_, active) = list((scan := simulate(protocol)).lines()), simulate(alone).lines()
    return scan, [*lines[:-1], replace(lines[-1], data=lines[-2].data + np.float32(_ACTIVATION) * active.data)]


def _epitracr(scan: SimulatedScan, lines: list[Lines], method: str) -> tuple[Real, float, float]:
    """Return [frame, slice, y, x], and the seconds of the calibration and of a later frame, on one core."""
    settings, clock, images = load_settings(None, {"correction.method": method}), [time.perf_counter()], {}
    for item in reconstruct(parse_header(scan.xml), lines, settings, host=Host(workers=1)):
        if isinstance(item, Result) and not item.single_band:
            images[item.key[:2]] = item.image.pixels
            clock.append(time.perf_counter())
    slices = scan.protocol.slices.count
    series = np.reshape([images[key] for key in sorted(images)], (_FRAMES, slices, *scan.protocol.matrix))
    return series, clock[slices] - clock[0], clock[-1] - clock[-1 - slices]


def _kspace(block: Lines, delay: float, phase: float, shift: float = 0.0) -> Complex:
    """Return [ky, kx, coil] without the given ghost, and moved by `shift` FOVs."""
    lines = block[~flagged(block.head, Flag.PHASE_CORRECTION)]
    reverse, (rows, _, width) = flagged(lines.head, Flag.REVERSE)[:, None, None], lines.data.shape
    hybrid = fft.ifft(fft.ifftshift(np.where(reverse, lines.data[..., ::-1], np.roll(lines.data, 1, -1)), -1))
    hybrid *= np.exp(-1j * reverse * (phase - 2 * np.pi * delay * fft.ifftshift(positions(width))))
    hybrid *= np.exp(-2j * np.pi * shift * rows * positions(rows))[:, None, None]
    return np.asarray(fft.fftshift(fft.fft(hybrid), -1).swapaxes(1, 2), np.complex64)


def _pygrappa(scan: SimulatedScan, lines: list[Lines]) -> tuple[Real, float, float]:
    """As a conventional chain at its best: it is given the true maps, each reference's ghost and the group's mean."""
    truth, slices = scan.truth, scan.protocol.slices.count
    delay, phase, rows = truth.delay[0, :, 1], truth.phase[0, :, 1], scan.protocol.rows
    references = np.stack([_kspace(*given) for given in zip(lines, delay, phase, truth.shift, strict=False)], -1)
    frames = np.stack([_kspace(block, delay.mean(), phase.mean()) for block in lines[slices:]], -1)
    seconds = []
    for repeats in (4, 1):
        with redirect_stderr(io.StringIO()):
            start, separated = time.perf_counter(), splitslicegrappa(np.tile(frames, repeats), references)
        seconds.append(time.perf_counter() - start)
    separated *= np.exp(2j * np.pi * np.outer(rows * positions(rows), truth.shift))[:, None, None, None]
    images = fft.fftshift(fft.ifft2(fft.ifftshift(separated, (0, 1)), axes=(0, 1), norm="ortho"), (0, 1))
    frame = (seconds[0] - seconds[1]) / (3 * _FRAMES)
    return np.abs(np.einsum("yxcts,scyx->tsyx", images, truth.maps.conj())), seconds[1] - (_FRAMES - 1) * frame, frame


def _figures(series: Real, scan: SimulatedScan) -> tuple[str, str, str]:
    truth, middle = scan.truth.image, scan.protocol.slices.count // 2
    series = series * np.vdot(truth, truth) / np.vdot(truth, series[0])
    error = np.sqrt(np.mean((series[0] - truth) ** 2)) / truth.max()
    change = np.linalg.norm(series[2] - series[1], axis=(1, 2))
    leakage = np.linalg.norm(np.delete(change, middle)) / change[middle]
    g_factor = np.std((series[1] - series[0])[truth > 0.2 * truth.max()]) / _NOISE
    return f"{error:.2%}", f"{leakage:.1%}", f"{g_factor:.2f}"


def multiband(bench: Bench) -> Iterator[Row]:
    yield "Multiband", "Separated by", "Error", "Leakage", "g-factor", "First frame", "Later frames"
    for case in dict.fromkeys(bench.sized(Case(96, slices=factor, multiband=factor)) for factor in (4, 8)):
        scan, lines = _scan(case)
        for name, (series, first, later) in {
            "epitracr": _epitracr(scan, lines, "tracr"),
            "`navigator`": _epitracr(scan, lines, "navigator"),
            "pygrappa": _pygrappa(scan, lines),
        }.items():
            yield f"Factor {case.multiband}", name, *_figures(series, scan), f"{first:.1f} s", f"{1e3 * later:.0f} ms"
