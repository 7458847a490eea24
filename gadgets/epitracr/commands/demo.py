"""`epitracr demo`."""

from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from epitracr.commands.display import say
from epitracr.commands.options import Overwrite
from epitracr.errors import UsageError

_KINDS = ("png", "jpg", "pdf", "svg")


def demo(
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="PICTURE",
            help="Where to save the picture. Default: epitracr-demo.png, with a number if that exists.",
            readable=False,
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a drifting 2-shot series, correct it through a server on this machine, and show before and after."""
    from epitracr.demo.picture import save_picture
    from epitracr.demo.series import PROTOCOL, compare_methods
    from epitracr.formats.outputs import check_output, staged, writing

    names = (Path(f"epitracr-demo-{number}.png" if number > 1 else "epitracr-demo.png") for number in count(1))
    output = output or next(name for name in names if overwrite or not name.exists())
    kind = output.suffix.lower().removeprefix(".")
    if kind not in _KINDS:
        raise UsageError(f"Cannot tell a picture format from the name {output}. End it in .{', .'.join(_KINDS)}.")
    check_output(output, overwrite=overwrite)

    say(
        f"Sending a simulated, drifting series to a server on loopback: {PROTOCOL.repetitions} repetitions of "
        f"{PROTOCOL.matrix[0]} x {PROTOCOL.matrix[1]}, {PROTOCOL.shots} shots, {PROTOCOL.coils.count} coils."
    )
    outcomes = compare_methods(PROTOCOL)
    print("Ghost level: RMS outside the head, in % of the image's maximum, noise included")
    print(f"{'method':12}{'first':>8}{'last':>8}{'mean':>8}")
    for outcome in outcomes:
        print(f"{outcome.method:12}{outcome.ghost[0]:8.2f}{outcome.ghost[-1]:8.2f}{outcome.ghost.mean():8.2f}")
    with staged(output, overwrite=overwrite) as draft, writing(output):
        save_picture(outcomes, draft, kind)
    say(f"Saved before and after as {output}.")
