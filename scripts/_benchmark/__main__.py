"""Measure ghosts, speed, memory and latency. Gadgetron runs beside epitracr if it is on PATH."""

import argparse
import sys
import tempfile
from pathlib import Path

from _benchmark.compression import compression
from _benchmark.cores import cores
from _benchmark.ghosts import ghosts
from _benchmark.live import live
from _benchmark.multiband import multiband
from _benchmark.startup import startup
from _benchmark.throughput import growth, memory, speed
from _benchmark.workload import Bench
from _tables import DOCS, markdown, renew
from epitracr.runtime import tune_process

_PARTS = {part.__name__: part for part in (ghosts, speed, cores, compression, growth, memory, startup, multiband, live)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(_PARTS)}; by default all")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="tiny scans, to see that everything runs")
    mode.add_argument("--docs", action="store_true", help="also renew the tables of docs/performance.md")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(_PARTS):
        parser.error(f"there is no part {', '.join(unknown)}; choose from {', '.join(_PARTS)}")

    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options.quick)
        tune_process()
        for name in options.parts or _PARTS:
            print(f"Measuring {name} ...", file=sys.stderr, flush=True)
            if rows := list(_PARTS[name](bench)):
                print(markdown(rows), flush=True)
                if options.docs:
                    renew(DOCS / "performance.md", markdown(rows))


if __name__ == "__main__":
    main()
