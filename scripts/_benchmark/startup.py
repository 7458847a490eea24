"""What comes before the steady state: starting, and calibrating each slice."""

import socket
import subprocess
import sys
import time
from collections.abc import Iterator

from _benchmark.programs import epitracr, gadgetron
from _benchmark.workload import Bench, Case, Row, Series
from epitracr.chain.host import CAN_FORK, Host
from epitracr.chain.pipeline import reconstruct
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.codec import encode
from epitracr.formats.mrd.header import parse_header
from epitracr.settings import Settings

_SHOTS = Case(256, coils=8, shots=4), Case(256, coils=8, shots=64)
_SOCKET_BUFFERS = 16 << 20
"""More than the system holds for a process that does not read."""


def _calibration(case: Case) -> float:
    series = Series(case, 1)
    lines, start = list(series.lines()), time.perf_counter()
    list(reconstruct(parse_header(series.xml), lines, Settings(), host=Host(fork=CAN_FORK)))
    return time.perf_counter() - start


def _gadget_reads(bench: Bench) -> float:
    """Start the gadget as Gadgetron does, and wait until it takes lines."""
    series = Series(Case(), 8)
    opening: list[wire.Message] = [wire.ConfigText(b"<configuration/>"), wire.Header(series.xml)]
    data = b"".join([*map(encode, opening), *map(encode, series.lines())])[:_SOCKET_BUFFERS]
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)
        command = [sys.executable, "-m", "gadgetron", str(listener.getsockname()[1]), "epitracr.gadget", "reconstruct"]
        start = time.perf_counter()
        with subprocess.Popen(command, env=bench.environment, stderr=subprocess.DEVNULL) as gadget:
            try:
                with listener.accept()[0] as connection:
                    connection.sendall(data)
                    return time.perf_counter() - start
            finally:
                gadget.kill()


def startup(bench: Bench) -> Iterator[Row]:
    yield "Start of a scan", "Seconds"
    for case in dict.fromkeys(
        map(bench.sized, (Case(), Case(slices=36), Case(160), Case(160, acceleration=2), *_SHOTS))
    ):
        yield f"First repetition with its calibration, {case}", f"{_calibration(case):.2f}"
    yield "From Gadgetron's launch of the gadget until it reads", f"{_gadget_reads(bench):.2f}"
    for case in dict.fromkeys(map(bench.sized, (Case(), Case(slices=36)))):
        series = Series(case, 1)
        scan = bench.write(series, "short.mrd")
        for name, program in (("epitracr", epitracr()), ("Gadgetron", gadgetron(bench, accelerated=False))):
            if program:
                cost = program.run(bench, scan, bench.folder / "images.mrd", series.images)
                yield f"Whole command on one repetition, {case}: {name}", f"{cost.seconds:.2f}"
