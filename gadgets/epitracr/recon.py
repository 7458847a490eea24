"""Reconstruct one scan from a file or pipe into files or a pipe."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epitracr.chain.host import Host
from epitracr.chain.pipeline import expected_images, reconstruct
from epitracr.chain.whiten import measure_noise
from epitracr.data.calibration import CalibrationData, Noise
from epitracr.data.frame import Notice
from epitracr.data.result import Result
from epitracr.errors import InputError, UsageError
from epitracr.formats.dicom.folder import check_dicom_folder, is_dicom
from epitracr.formats.maps import read_maps
from epitracr.formats.nifti.names import SeriesName, is_nifti
from epitracr.formats.outputs import check_output, is_pipe
from epitracr.formats.series.parts import choose_parts, need_phase
from epitracr.formats.series.run import Run
from epitracr.formats.sinks import Sink, is_sink, open_sink
from epitracr.formats.sources import Source, open_scan
from epitracr.overlap import read_ahead, write_behind
from epitracr.quality.summary import Summary
from epitracr.settings import Settings

if TYPE_CHECKING:
    from epitracr.quality.record import RunRecord

Watch = Callable[[Result | Notice], None]

_BLOCKS_AHEAD = 4
"""Enough to read while the chain computes; more would only take memory."""
_IMAGES_BEHIND = 16
"""Two multiband groups, so that the chain goes on while one is written."""
_IMAGES_BEHIND_A_PIPE = 4096
"""Lets a program send a whole scan before it reads, as Gadgetron does."""
_PIPE_PATIENCE_SECONDS = 2.0
"""After Ctrl-C, for a reader that may never take the rest."""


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
    kept: Callable[[list[Path]], None] | None = None,
    **files: Any,
) -> Summary:
    """Reconstruct `scan`. Whatever ends the run, the outputs keep the images that were finished.

    `watch` sees every item of the chain, and `expect` first hears how many images the header promises. `kept`
    last hears of the files that hold images, after an error too.
    """
    inputs = replace(scan if isinstance(scan, Inputs) else Inputs(scan), **files)
    _check_paths(inputs.paths, output, report, overwrite=overwrite)
    piped = output is not None and is_pipe(output)
    chain_settings = _with_phase_if_needed(settings, output)
    summary = Summary()
    tell = _to_all([summary.add, watch] if watch else [summary.add])
    with ExitStack() as stack:
        source = stack.enter_context(open_scan(inputs.scan, sequence=inputs.sequence, measurement=inputs.measurement))
        given = _open_calibration_data(stack, inputs, source)
        outputs = _Outputs(stack, source, settings, overwrite, tell, kept or (lambda _: None))
        if report is not None:  # First, so that it is finished last and cannot hold up the images.
            outputs.open_report(report)
        if output is not None:
            outputs.open_images(output)
        write = stack.enter_context(
            write_behind(
                _to_all(outputs.writers),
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
        options: dict[str, Any] = {"live": live, "uncorrected": report is not None, "host": host or Host()}
        for item in reconstruct(source.description, lines, chain_settings, given, **options):
            write(item)
            tell(item)
    return summary


def _check_paths(inputs: list[Path | str], output: Path | str | None, report: Path | None, *, overwrite: bool) -> None:
    if [str(path) for path in inputs].count("-") > 1:
        raise UsageError("Only one input can come from standard input.")
    files = [output, report]
    if output is not None and is_dicom(output):
        check_dicom_folder(Path(output), overwrite=overwrite)
        files = [report]
    elif output is not None and is_nifti(output):
        name = SeriesName.of(Path(output))
        files += [name.sidecar, name.table if name.table.parent.exists() else None]
    for path in filter(None, files):
        check_output(path, overwrite=overwrite, inputs=inputs)
    if output is not None and not (is_nifti(output) or is_dicom(output) or is_sink(output)):
        raise UsageError(
            f"Cannot tell a format from the name {output}. "
            "End it in .nii.gz, .nii, .dcm, .h5 or .mrd, or give - for a pipe."
        )


def _with_phase_if_needed(settings: Settings, output: Path | str | None) -> Settings:
    """A name such as `part-phase` asks the chain for the phase, as the setting does."""
    if output is not None and is_nifti(output) and need_phase(choose_parts(settings, SeriesName.of(Path(output)).part)):
        return settings.model_copy(update={"output": settings.output.model_copy(update={"phase": True})})
    return settings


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


@dataclass
class _Outputs:
    """Opens the outputs of a run, each of which `stack` closes. Their libraries load only when they are needed."""

    stack: ExitStack
    source: Source
    settings: Settings
    overwrite: bool
    tell: Watch
    kept: Callable[[list[Path]], None]
    writers: list[Watch] = field(default_factory=list)
    """The images' writer leads."""
    record: "RunRecord | None" = None

    def open_report(self, path: Path) -> None:
        from epitracr.quality.report import open_report

        opened = open_report(path, self.source.description, self.settings, overwrite=self.overwrite)
        self.record = self.stack.enter_context(opened)
        self.writers.append(self.record.add)

    def open_images(self, path: Path | str) -> None:
        closing = self.stack.enter_context(ExitStack())
        if is_sink(path) and not is_nifti(path):
            sink = self.stack.enter_context(open_sink(path, self.source.xml, overwrite=self.overwrite))
            closing.callback(lambda: self.kept(sink.written))
            self.writers.insert(0, partial(_write_image, sink))
        else:
            run = self.stack.enter_context(self._dicom(Path(path)) if is_dicom(path) else self._nifti(Path(path)))
            closing.callback(self._account_for, run)
            self.writers.insert(0, run.add)

    def _dicom(self, path: Path) -> AbstractContextManager[Run]:
        from epitracr.formats.dicom.writer import open_dicom

        return open_dicom(path, self.source.xml, self.source.description, self.settings, overwrite=self.overwrite)

    def _nifti(self, path: Path) -> AbstractContextManager[Run]:
        from epitracr.formats.nifti.writer import open_nifti
        from epitracr.quality.motion import MotionTrace

        description = self.source.description
        if self.record is not None:
            motion = self.record.motion
        else:
            motion = MotionTrace(
                diffusion=description.diffusion is not None or SeriesName.of(path).stem.endswith("_dwi")
            )
            self.writers.append(motion.add)
        return open_nifti(path, description, self.settings, overwrite=self.overwrite, volume_cells=motion.cells)

    def _account_for(self, run: Run) -> None:
        self.kept(run.written)
        for notice in run.notices:
            self.tell(notice)
            if self.record is not None:
                self.record.add(notice)


def _write_image(sink: Sink, item: Result | Notice) -> None:
    if isinstance(item, Result):
        sink.write(item.image)


def _to_all(receivers: list[Watch]) -> Watch:
    def send(item: Result | Notice) -> None:
        for receiver in receivers:
            receiver(item)

    return send
