"""`epitracr report`."""

from pathlib import Path
from typing import Annotated

import typer

from epitracr.commands.display import say, watching
from epitracr.commands.options import ChainOptions, Overwrite, ScanOptions, bundled
from epitracr.errors import UsageError


@bundled
def report(
    scan: Annotated[
        Path,
        typer.Argument(
            metavar="INPUT",
            help="A raw scan, which is reconstructed with and without the correction, or images from `recon`.",
            readable=False,
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="PAGE", help="A name ending in .html.")],
    given: ScanOptions,
    chain: ChainOptions,
    overwrite: Overwrite = False,
) -> None:
    """Judge the quality of a run, on one HTML page."""
    settings = chain.settings()

    from epitracr.formats.outputs import check_output
    from epitracr.quality.finished import open_finished, report_finished
    from epitracr.quality.report import read_findings
    from epitracr.recon import run_recon

    check_output(output, overwrite=overwrite, inputs=[scan])
    if finished := open_finished(scan):
        if given != ScanOptions() or chain != ChainOptions():
            raise UsageError(
                f"{scan} holds finished images, which no setting or other file can change. Give the raw scan."
            )
        report_finished(finished, output, overwrite=overwrite)
    else:
        with watching() as display:
            run_recon(
                given.inputs(scan),
                None,
                settings,
                host=chain.host(),
                report=output,
                overwrite=overwrite,
                watch=display,
                expect=display.expect,
            )
    findings = read_findings(output)
    say(f"{findings} Written to {output}.")
    if findings.missing or not findings.images:
        raise typer.Exit(1)
