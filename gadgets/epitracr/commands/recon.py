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
            help="A name ending in .nii.gz, .nii, .dcm (a folder), .h5 or .mrd, or - for MRD on standard output.",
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

    from epitracr.formats.outputs import is_pipe
    from epitracr.recon import run_recon

    start, files = time.monotonic(), list[Path]()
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
                kept=files.extend,
            )
        except BaseException:
            if files:
                say(f"Stopped early. The images written so far are kept in {_listed(files)}.")
            elif display.images and not is_pipe(output):
                say("Stopped early. No image could be kept, and no earlier output was replaced.")
            raise
    place = "standard output" if str(output) == "-" else _listed(files or [output])
    say(f"{summary}, in {time.monotonic() - start:.1f} s." + (f" Written to {place}." if summary.images else ""))
    if report is not None:
        from epitracr.quality.report import read_findings

        say(f"{read_findings(report)} See {report}.")
    if summary.lost or not summary.images:
        raise typer.Exit(1)


def _listed(files: list[Path]) -> str:
    """The files share a folder, which is named once."""
    return ", ".join([str(files[0]), *(file.name for file in files[1:])])
