"""Rerun the paper's experiments on simulated scans, draw their figures and tabulate our results beside the paper's."""

import argparse
import sys
from pathlib import Path

from _paper.bench import QUICK, Size
from _paper.breathing import breathing
from _paper.ghosts import acceleration, shots
from _paper.series import series
from _paper.solver import convergence, nufft
from _paper.truncation import truncation
from _tables import DOCS, markdown, renew
from epitracr.runtime import tune_process

_EXPERIMENTS = (shots, acceleration, series, breathing, truncation, convergence, nufft)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/paper", description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("paper-results"), help="folder; default: %(default)s")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="tiny scans, to see that everything runs")
    mode.add_argument("--docs", action="store_true", help="renew docs/paper.md and its pictures instead")
    options = parser.parse_args()
    tune_process()

    folder = DOCS / "images" if options.docs else options.output
    folder.mkdir(parents=True, exist_ok=True)
    results = [("Result", "Paper", "Ours, simulated")]
    for experiment in _EXPERIMENTS:
        print(f"Running {experiment.__name__} ...", file=sys.stderr, flush=True)
        figure, rows = experiment(QUICK if options.quick else Size())
        figure.savefig(folder / f"paper-{experiment.__name__}.png", dpi=100)
        results += rows
    table = markdown(results)
    if options.docs:
        renew(DOCS / "paper.md", table)
    else:
        (folder / "results.md").write_text(table, "utf-8")
    print(table, end="")


if __name__ == "__main__":
    main()
