"""What coil compression costs: the same noisy series, reconstructed with and without it."""

from collections.abc import Iterator

import numpy as np

from _benchmark.workload import Bench, Case, Row
from epitracr.chain.pipeline import frames, reconstruct
from epitracr.configuration import load_settings
from epitracr.data.frame import Frame
from epitracr.data.result import Result
from epitracr.formats.mrd.header import parse_header
from epitracr.quality.stability import sfnr
from epitracr.settings import Settings
from epitracr.simulate import SimulatedScan, simulate
from epitracr.tracr.calibration import Plan, Sample, Sources, calibrate


def _coils_kept(scan: SimulatedScan) -> int:
    frame = next(item for item in frames(parse_header(scan.xml), scan.lines(), Settings()) if isinstance(item, Frame))
    return len(calibrate(Sample.of(frame), None, Plan.of(Settings()), Sources()).mixing)


def _sfnr(scan: SimulatedScan, settings: Settings) -> float:
    items = reconstruct(parse_header(scan.xml), scan.lines(), settings)
    series = np.array([item.image.pixels for item in items if isinstance(item, Result)])
    return float(sfnr(series)[scan.truth.image[0] > 0.3].mean())


def compression(bench: Bench) -> Iterator[Row]:
    yield "Coil compression", "Coils kept", "Loss of mean SFNR in the head"
    for case in (bench.sized(Case(acceleration=factor)) for factor in (1, 2, 4)):
        scan = simulate(case.protocol(6 if bench.quick else 100))
        loss = 1 - _sfnr(scan, Settings()) / _sfnr(scan, load_settings(None, {"coils.max_snr_loss": 0}))
        yield str(case), str(_coils_kept(scan)), f"{loss:z.2%}"
