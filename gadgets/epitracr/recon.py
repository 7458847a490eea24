"""Reconstruct one scan from a file or pipe into files or a pipe."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from epitracr.chain.host import Host
from epitracr.chain.pipeline import expected_images, reconstruct
from epitracr.chain.whiten import measure_noise
from epitracr.data.calibration import CalibrationData, Noise
from epitracr.data.frame import Notice
from epitracr.data.result import Result
from epitracr.errors import InputError, UsageError
from epitracr.formats.maps import read_maps
from epitracr.formats.nifti.names import SeriesName, is_nifti
from epitracr.formats.outputs import check_output, is_pipe
from epitracr.formats.sinks import Sink, is_sink, open_sink
from epitracr.formats.sources import Source, open_scan
from epitracr.overlap import read_ahead, write_behind
from epitracr.quality.summary import Summary
from epitracr.settings import Settings

Watch = Callable[[Result | Notice], None]

_BLOCKS_AHEAD = 4
_IMAGES_BEHIND = 16
_IMAGES_BEHIND_A_PIPE = 4096
"""Lets a program send a whole scan before it reads, as Gadgetron does."""
_PIPE_PATIENCE_SECONDS = 2.0


@dataclass(frozen=True)
class Inputs:
    """A scan, and what goes with it."""

    scan: Path | str
    sequence: Path | None = None
    measurement: str | None = None
    reference: Path | None = None
    noise: Path | None = None
    maps: Path | None = None

    @property
    def paths(self) -> list[Path | str]:
        return [path for path in (self.scan, self.sequence, self.reference, self.noise, self.maps) if path]


def run_recon(
    scan: Inputs | Path | str,
    output: Path | str | None,
    settings: Settings,
    *,
    host: Host | None = None,
    report: Path | None = None,
    overwrite: bool = False,
    watch: Watch | None = None,
    expect: Callable[[int | None], None] | None = None,
    **files: Any,
) -> Summary:
    """Reconstruct `scan`. Whatever ends the run, the outputs keep the images that were finished.

    `watch` sees every item of the chain, and `expect` first hears how many images the header promises.
    """
    inputs = replace(scan if isinstance(scan, Inputs) else Inputs(scan), **files)
    _check_paths(inputs.paths, output, report, overwrite=overwrite)
    piped = output is not None and is_pipe(output)
    summary = Summary()
    tell = _to_all([summary.add, watch] if watch else [summary.add])
    with ExitStack() as stack:
        source = stack.enter_context(open_scan(inputs.scan, sequence=inputs.sequence, measurement=inputs.measurement))
        given = _open_calibration_data(stack, inputs, source)
        writers = _open_writers(stack, source, settings, output, report, tell, overwrite=overwrite)
        write = stack.enter_context(
            write_behind(
                _to_all(writers),
                depth=_IMAGES_BEHIND_A_PIPE if piped else _IMAGES_BEHIND,
                patience=_PIPE_PATIENCE_SECONDS if piped else None,
            )
        )
        lines = stack.enter_context(read_ahead(source.lines, depth=_BLOCKS_AHEAD))
        if expect:
            expect(expected_images(source.description, settings))
        if source.contents:
            tell(Notice("info", source.contents))
        live = str(inputs.scan) == "-" or not Path(inputs.scan).is_file()
        for item in reconstruct(
            source.description, lines, settings, given, live=live, uncorrected=report is not None, host=host or Host()
        ):
            write(item)
            tell(item)
    return summary


def _check_paths(inputs: list[Path | str], output: Path | str | None, report: Path | None, *, overwrite: bool) -> None:
    if [str(path) for path in inputs].count("-") > 1:
        raise UsageError("Only one input can come from standard input.")
    outputs = [output, report]
    if output is not None and is_nifti(output):
        name = SeriesName.of(Path(output))
        outputs += [name.sidecar, name.table]
    for path in filter(None, outputs):
        check_output(path, overwrite=overwrite, inputs=inputs)
    if output is not None and not (is_nifti(output) or is_sink(output)):
        raise UsageError(
            f"Cannot tell a format from the name {output}. End it in .h5, .mrd, .nii or .nii.gz, or give - for a pipe."
        )


def _open_calibration_data(stack: ExitStack, inputs: Inputs, scan: Source) -> CalibrationData:
    other = stack.enter_context(open_scan(inputs.reference)) if inputs.reference else None
    return CalibrationData(
        noise=_read_noise(inputs.noise) if inputs.noise else None,
        reference=(other.description, other.lines) if other else scan.reference,
        maps=read_maps(inputs.maps) if inputs.maps else None,
    )


def _read_noise(path: Path) -> Noise:
    with open_scan(path) as source:
        noise = measure_noise(source.description, source.lines)
    if noise is None:
        raise InputError(f"{path} holds no noise lines. Give the scan's noise measurement, or leave --noise out.")
    return noise


def _open_writers(
    stack: ExitStack,
    source: Source,
    settings: Settings,
    output: Path | str | None,
    report: Path | None,
    tell: Watch,
    *,
    overwrite: bool,
) -> list[Watch]:
    """Open the report first, so that it is finished last and cannot hold up the images."""
    writers: list[Watch] = []
    if report is not None:
        from epitracr.quality.report import open_report

        writers.append(stack.enter_context(open_report(report, source.description, settings, overwrite=overwrite)).add)
    if output is not None and is_nifti(output):
        from epitracr.formats.nifti.series import open_series

        closing = stack.enter_context(ExitStack())
        series = stack.enter_context(open_series(Path(output), source.description, settings, overwrite=overwrite))
        closing.callback(_pass_on, series.notices, _to_all([tell, *writers]))
        writers.append(series.add)
    elif output is not None:
        writers.append(partial(_write_image, stack.enter_context(open_sink(output, source.xml, overwrite=overwrite))))
    return writers[::-1]


def _write_image(sink: Sink, item: Result | Notice) -> None:
    if isinstance(item, Result):
        sink.write(item.image)


def _pass_on(notices: list[Notice], tell: Watch) -> None:
    for notice in notices:
        tell(notice)


def _to_all(receivers: list[Watch]) -> Watch:
    def send(item: Result | Notice) -> None:
        for receiver in receivers:
            receiver(item)

    return send
