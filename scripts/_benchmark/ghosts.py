"""Ghost levels on the real scans in the folder that EPITRACR_TEST_DATA names."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from _benchmark.programs import Program, epitracr, gadgetron
from _benchmark.workload import Bench, Row
from epitracr.data.arrays import Mask
from epitracr.formats.sinks import write_scan
from epitracr.formats.sources import open_scan, read_images
from epitracr.tracr.ghost import ghost_level

_SCANS = {
    "siemens_2coil": "Siemens phantom, 2 coils",
    "phantom_6slice": "Phantom, 6 slices, whole ramps",
    "pulseq_ramp": "Pulseq, 128 x 128",
    "brain_r2": "Brain, R = 2",
    "distorted_r2": "Distorted phantom, R = 2",
}


def _level(bench: Bench, program: Program | None, scan: Path, masks: Mask) -> str:
    """Return the mean over the images. The masks may have either orientation, as Gadgetron does not turn its images."""
    if program is None:
        return "not on PATH"
    program.run(bench, scan, output := bench.folder / "images.mrd", len(masks))
    levels = []
    for image in read_images(output):
        pixels, mask = np.abs(image.pixels.squeeze()).astype(float), masks[int(image.head["slice"])]
        levels.append(min(ghost_level(view, mask) for view in (pixels, np.roll(np.flip(pixels), 1, (0, 1)))))
    return f"{np.mean(levels):.2f}"


def ghosts(bench: Bench) -> Iterator[Row]:
    if not (data := os.environ.get("EPITRACR_TEST_DATA")):
        print("Skipped: EPITRACR_TEST_DATA does not name a folder of real scans.", file=sys.stderr)
        return
    yield (
        "Ghost, %",
        "Coils combined by",
        "epitracr",
        "Gadgetron",
        "`model=linear`",
        "`tracr-paper`",
        "`navigator`",
        "`none`",
    )
    for name, title in list(_SCANS.items())[: 1 if bench.quick else None]:
        path, scan = Path(data, "acceptance/scans", name), bench.folder / "short.mrd"
        with open_scan(path.with_suffix(".h5")) as source:
            write_scan(scan, source.xml, source.lines, overwrite=True)
        accelerated, masks = name.endswith("_r2"), np.load(path.with_suffix(".npz"))["mask"]
        combine = "adaptive" if accelerated else "rss"
        ours, *others = (
            epitracr("--set", f"output.combine={combine}", "--set", f"correction.{choice}")
            for choice in ("method=tracr", "model=linear", "method=tracr-paper", "method=navigator", "method=none")
        )
        programs = [ours, gadgetron(bench, accelerated=accelerated), *others]
        yield title, f"`{combine}`", *(_level(bench, program, scan, masks) for program in programs)
