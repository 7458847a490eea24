"""Reconstruct harsh made scans. Count wrong images without a warning, and warnings on sound images."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from _stress.judge import SOUND, WRONG, Judged, judge
from _tables import DOCS, markdown, renew
from epitracr.runtime import tune_process

_MOST_FALSE_WARNINGS = 0.02
_ENOUGH_SCANS = 500
"""In fewer, one scan can decide the share of false warnings, so that is not judged."""


def _line(image: Judged) -> str:
    check, warning = image.result.check, next(iter(image.warnings), "no warning")
    figures = f"error {image.error:.1f}, unexplained {check.unexplained:.1f}, artefact {check.artefact:.1f}"
    return f"seed {image.seed}, {image.result.key}: {figures}, {image.result.estimates.source}: {warning[:60]}"


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/stress", description=__doc__)
    parser.add_argument("--scans", type=int, default=600, help="default: %(default)s")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--docs", action="store_true", help="also renew the table of docs/self-check.md")
    options = parser.parse_args()
    tune_process()
    with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=tune_process) as pool:
        scans = list(pool.map(judge, range(options.first_seed, options.first_seed + options.scans)))

    images = [image for scan in scans for image in scan or ()]
    kinds = {
        f"Wrong: error above {WRONG:g}%": [image for image in images if image.error > WRONG],
        "In between": [image for image in images if SOUND <= image.error <= WRONG],
        f"Sound: error below {SOUND:g}%": [image for image in images if image.error < SOUND],
    }
    wrong, _, sound = kinds.values()
    missed, false = [image for image in wrong if not image.warnings], [image for image in sound if image.warnings]
    print(*map(_line, missed + false), sep="\n", file=sys.stderr)
    rows = [(f"Images of {len(scans)} harsh scans, {scans.count(None)} refused", "Count", "With a warning", "Without")]
    for name, kind in kinds.items():
        warned = sum(bool(image.warnings) for image in kind)
        rows.append((name, str(len(kind)), f"{warned} ({warned / max(len(kind), 1):.1%})", str(len(kind) - warned)))
    print(markdown(rows))
    if options.docs:
        renew(DOCS / "self-check.md", markdown(rows))
    return int(bool(missed) or (len(scans) >= _ENOUGH_SCANS and len(false) > _MOST_FALSE_WARNINGS * len(sound)))


if __name__ == "__main__":
    sys.exit(main())
