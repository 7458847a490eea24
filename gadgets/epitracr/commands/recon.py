"""`epitracr recon`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from epitracr.commands.display import say, watching
from epitracr.commands.options import ChainOptions, Overwrite, Scan, ScanOptions, bundled


@bundled
def recon(
    scan: Scan,
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="OUTPUT",
            help="A name ending in .h5, .mrd, .nii or .nii.gz, or - for an MRD stream on standard output.",
            readable=False,
        ),
    ],
    given: ScanOptions,
    chain: ChainOptions,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also write a quality report.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Reconstruct a scan into ghost-free images."""
    settings = chain.settings()

    from epitracr.recon import run_recon

    start = time.monotonic()
    place = "standard output" if str(output) == "-" else output
    with watching() as display:
        try:
            summary = run_recon(
                given.inputs(scan),
                output,
                settings,
                host=chain.host(),
                report=report,
                overwrite=overwrite,
                watch=display,
                expect=display.expect,
            )
        except BaseException:
            if display.images and str(output) != "-":
                say(f"Stopped early. The images written so far are kept in {place}.")
            raise
    written = summary.images and (str(output) == "-" or output.exists())  # Several series have names of their own.
    say(f"{summary}, in {time.monotonic() - start:.1f} s." + (f" Written to {place}." if written else ""))
    if report is not None:
        from epitracr.quality.report import read_findings

        say(f"{read_findings(report)} See {report}.")
    if summary.lost or not summary.images:
        raise typer.Exit(1)
