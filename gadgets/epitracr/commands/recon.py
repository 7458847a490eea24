"""`epitracr recon`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from epitracr.commands.display import say, watching
from epitracr.commands.options import Config, Overrides, Overwrite, Scan, settings_from


def _file(text: str) -> object:
    return typer.Option(metavar="FILE", help=text, readable=False)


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
    config: Config = None,
    overrides: Overrides = None,
    reference: Annotated[Path | None, _file("A scan with the reference lines, if INPUT has none.")] = None,
    noise: Annotated[Path | None, _file("A noise measurement, to whiten the coils.")] = None,
    maps: Annotated[Path | None, _file("Complex coil maps: .npy, .npz or MRD images.")] = None,
    report: Annotated[Path | None, _file("Also write a quality report, as one HTML page.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Reconstruct a scan into ghost-free images."""
    settings = settings_from(config, overrides)

    from epitracr.service.run import run_recon

    start = time.monotonic()
    place = "standard output" if str(output) == "-" else output
    with watching() as display:
        try:
            summary = run_recon(
                scan,
                output,
                settings,
                reference=reference,
                noise=noise,
                maps=maps,
                report=report,
                overwrite=overwrite,
                watch=display,
                expect=display.expect,
            )
        except BaseException:
            if display.images:
                say(f"Stopped early. The images written so far are kept in {place}.")
            raise
    say(f"{summary}, in {time.monotonic() - start:.1f} s." + (f" Written to {place}." if summary.images else ""))
    if summary.lost or not summary.images:
        raise typer.Exit(1)
