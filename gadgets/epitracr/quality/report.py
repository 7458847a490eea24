"""The report: one HTML page that needs no other file, with the verdict first.

The page shows no file name and no measurement ID, since either may identify a patient.
"""

import html
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TypeAlias

import numpy as np

from epitracr import __version__
from epitracr.data.description import ScanDescription
from epitracr.errors import UsageError
from epitracr.formats.outputs import check_output, staged, writing
from epitracr.quality.figures import RunFigures
from epitracr.quality.motion import MotionTrace
from epitracr.quality.record import RunRecord
from epitracr.quality.slice_record import Pair
from epitracr.quality.verdict import Reason, judge
from epitracr.settings import Settings

SettingValues: TypeAlias = Mapping[str, Mapping[str, object]]
"""By section and name: as many of the settings as a finished run records."""

VERSION = 1
"""Of the findings that the page carries for programs."""
_FINDINGS = re.compile(r'<meta name="epitracr-findings" content="([^"]*)">')


@dataclass(frozen=True)
class Findings:
    """The verdict and main figures of a report. The figures are those of the first echo, or None."""

    verdict: str
    concerns: list[str]
    """The reasons that speak against the run."""
    images: int
    missing: int
    ghost: float | None
    sfnr: float | None
    radius: float | None
    censor: list[int] = field(default_factory=list)
    """The volumes to leave out of an analysis."""
    version: int = VERSION

    def __str__(self) -> str:
        return " ".join([f"Verdict: {self.verdict}.", *self.concerns])


@contextmanager
def open_report(
    path: Path,
    description: ScanDescription,
    settings: Settings | SettingValues,
    *,
    overwrite: bool = False,
    diffusion: bool = False,
) -> Iterator[RunRecord]:
    """Follow a run and write its page on exit, even after an error.

    Few headers state diffusion weighting, so `diffusion`, or a page named like a BIDS `_dwi` file, also declares it.
    """
    if path.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"The report is a web page, so {path} should end in .html.")
    check_output(path, overwrite=overwrite)
    run = RunRecord(MotionTrace(diffusion=diffusion or description.diffusion is not None or path.stem.endswith("_dwi")))
    try:
        yield run
        run.complete = True
    finally:
        if run.images or run.complete:
            values = settings.model_dump() if isinstance(settings, Settings) else settings
            page = _render(RunFigures(run, description), description, values)
            with staged(path, overwrite=overwrite) as draft, writing(path):
                draft.write_text(page, encoding="utf-8", errors="replace")


def read_findings(path: Path) -> Findings:
    """Read back the findings of a page that this version wrote."""
    (text,) = _FINDINGS.findall(path.read_text(encoding="utf-8"))
    return Findings(**json.loads(html.unescape(text)))


def _render(figures: RunFigures, description: ScanDescription, settings: SettingValues) -> str:
    import jinja2

    from epitracr.quality import pictures
    from epitracr.quality.plots import Plots

    reasons = judge(figures, corrected=settings["correction"]["method"] != "none")
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("epitracr", "quality"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["figure"] = lambda value, digits: f"{value:.{digits}f}" if math.isfinite(value) else "n/a"
    templates.filters["unwrapped"] = lambda phases: np.unwrap(np.nan_to_num(phases), axis=0)
    templates.filters["pair"] = Pair.of
    templates.tests["known"] = math.isfinite
    return templates.get_template("report.html").render(
        run=figures.run,
        figures=figures,
        reasons=reasons,
        findings=json.dumps(asdict(_findings(figures, reasons))),
        facts=_facts(figures, description),
        settings=settings,
        defaults=Settings().model_dump(),
        pictures=pictures,
        plots=Plots(figures),
        version=__version__,
    )


def _findings(figures: RunFigures, reasons: Sequence[Reason]) -> Findings:
    values = [math.nan] * 3
    if figures.run.checks.has_signal:
        echo = figures.echoes[0]
        radius = echo.middle.weisskoff.radius if math.isfinite(echo.sfnr) else math.nan
        values = [echo.figures[echo.worst("ghost")].ghost, echo.sfnr, radius]
    ghost, sfnr, width = (round(value, 3) if math.isfinite(value) else None for value in values)
    run, concerns = figures.run, [reason.text for reason in reasons if reason.grade]
    return Findings(str(reasons[0].grade), concerns, run.images, run.missing, ghost, sfnr, width, figures.censored())


def _facts(figures: RunFigures, description: ScanDescription) -> dict[str, object]:
    facts: dict[str, object] = {
        "Protocol": description.protocol_name,
        "Scanner": f"{description.vendor} {description.model}".strip(),
        "Field, T": description.field_strength_t and f"{description.field_strength_t:.3g}",
        "TR, ms": ", ".join(f"{value:g}" for value in description.tr_ms),
        "TE, ms": ", ".join(f"{value:g}" for value in description.te_ms),
    }
    if figures.echoes:
        plane, sampling = figures.echoes[0].middle.plane, figures.echoes[0].middle.sampling
        facts |= {
            "Matrix": " x ".join(map(str, plane.matrix)),
            "Voxel, mm": plane.placed and " x ".join(f"{size:.3g}" for size in plane.voxel_mm),
            "Slices": figures.run.arrived("slice"),
            "Volumes": figures.run.repetitions,
            "Shots": sampling.shots,
            "Acceleration": sampling.acceleration,
            "Multiband": sampling.multiband > 1 and sampling.multiband,
        }
    return {name: value for name, value in facts.items() if value}
