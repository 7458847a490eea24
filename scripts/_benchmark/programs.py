"""Run epitracr and Gadgetron from one stream file to another, and take their time and memory."""

import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from _benchmark.workload import Bench
from epitracr.formats.sources import read_images

EPITRACR = (sys.executable, "-m", "epitracr")

_METER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print(f"\\n{time.perf_counter() - start} {usage.ru_utime + usage.ru_stime} {usage.ru_maxrss}")
sys.exit(status != 0)
"""
"""A small parent of its own, since a process inherits the peak memory of the one that starts it."""
_MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024


class Cost(NamedTuple):
    seconds: float
    processor_seconds: float
    megabytes: float


class Program(NamedTuple):
    """A command that takes its output after `-o` and its input last."""

    arguments: tuple[str, ...]

    def run(self, bench: Bench, scan: Path, output: Path, frames: int | None = None) -> Cost:
        """Run it once. With `frames`, make sure that so many images came out."""
        command = [*self.arguments, str(scan), "-o", str(output)]
        done = subprocess.run(
            [sys.executable, "-S", "-c", _METER, *command], env=bench.environment, capture_output=True, text=True
        )
        if done.returncode:
            raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
        if frames is not None and (count := sum(1 for _ in read_images(output))) != frames:
            raise SystemExit(f"{' '.join(command)} gave {count} images of {frames}.")
        seconds, processor_seconds, peak = map(float, done.stdout.split()[-3:])
        return Cost(seconds, processor_seconds, peak * _MAXRSS_BYTES / 1e6)


def epitracr(*options: str) -> Program:
    return Program((*EPITRACR, "recon", "--overwrite", *options))


def gadgetron(bench: Bench, *, accelerated: bool) -> Program | None:
    """Return Gadgetron's stock chain without its smoothing filter, or None if it is not on PATH."""
    path = shutil.which("gadgetron")
    if path is None:
        return None
    name = "Generic_Cartesian_Grappa_EPI.xml" if accelerated else "epi.xml"
    chain = ElementTree.parse(Path(path).resolve().parents[1] / "share/gadgetron/config" / name)
    for parent in list(chain.iter()):
        parent[:] = [child for child in parent if child.findtext("{*}classname") != "GenericReconKSpaceFilteringGadget"]
    for element in chain.iter():
        element.tag = element.tag.rpartition("}")[2]
    chain.write(bench.folder / name)
    return Program((path, "--from_stream", "--disable_storage", "true", "-c", str(bench.folder / name), "-i"))
