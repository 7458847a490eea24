"""`epitracr simulate`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from epitracr.commands.display import say
from epitracr.commands.options import Overwrite, parse_overrides


def _list_keys(wanted: bool) -> None:
    if wanted:
        from epitracr.simulate.options import defaults

        for key, value in defaults().items():
            print(f"{key}={value if isinstance(value, str) else json.dumps(value, separators=(',', ':'))}")
        raise typer.Exit


def simulate(
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="OUTPUT",
            help="A name ending in .h5 or .mrd, or - for an MRD stream on standard output.",
            readable=False,
        ),
    ],
    matrix: Annotated[int, typer.Option(help="Pixels along each axis.")] = 64,
    coils: Annotated[int, typer.Option(help="Receive channels.")] = 8,
    slices: Annotated[int, typer.Option(help="Slices.")] = 1,
    repetitions: Annotated[int, typer.Option(help="Repetitions.")] = 1,
    shots: Annotated[int, typer.Option(help="Shots per image.")] = 1,
    acceleration: Annotated[int, typer.Option(help="Above 1, the scan also holds a Cartesian reference.")] = 1,
    delay: Annotated[float, typer.Option(help="Of the reversed echoes, in k-space steps.")] = 0.6,
    phase: Annotated[float, typer.Option(help="Of the reversed echoes, in radians.")] = 0.5,
    drift: Annotated[float, typer.Option(help="Added to delay and phase in each repetition.")] = 0.0,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change any part of the protocol; repeatable."),
    ] = None,
    list_keys: Annotated[
        bool, typer.Option("--list", callback=_list_keys, is_eager=True, help="Print the keys of --set.")
    ] = False,
    overwrite: Overwrite = False,
    multiband: Annotated[int, typer.Option(help="Slices that are excited at once; it must divide --slices.")] = 1,
    breathing: Annotated[float, typer.Option(help="Amplitude of the field of breathing, in Hz.")] = 0.0,
) -> None:
    """Write a scan with known errors, and its truth beside it as .npz."""
    from epitracr.formats.outputs import check_output, is_pipe, staged, writing
    from epitracr.formats.sinks import write_scan
    from epitracr.simulate import SimulatedScan
    from epitracr.simulate.options import protocol_from

    values: dict[str, object] = {
        "matrix": (matrix, matrix),
        "coils.count": coils,
        "slices.count": slices,
        "repetitions": repetitions,
        "shots": shots,
        "acceleration": acceleration,
        "errors.delay": delay,
        "errors.phase": phase,
        "errors.delay_drift": drift,
        "errors.phase_drift": drift,
        "multiband.factor": multiband,
        "subject.breathing_hz": breathing,
    }
    if acceleration > 1:
        values["reference.kind"] = "cartesian"
    scan = SimulatedScan(protocol_from(values | parse_overrides(overrides)))
    if is_pipe(output):
        write_scan(output, scan.xml, scan.lines())
        return
    truth = output.parent / f"{output.stem}.npz"
    check_output(truth, overwrite=overwrite)
    write_scan(output, scan.xml, scan.lines(), overwrite=overwrite)
    with staged(truth, overwrite=overwrite) as draft, writing(truth):
        scan.truth.save(draft)
    say(f"Wrote the scan to {output} and its truth to {truth}.")
