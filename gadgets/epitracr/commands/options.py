"""The arguments and options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from epitracr.errors import UsageError

if TYPE_CHECKING:
    from epitracr.settings import Settings


def _input_option(text: str) -> object:
    """An unreadable file is bad input and not bad usage, so it is left for the reader to refuse."""
    return typer.Option(metavar="FILE", help=text, readable=False)


Scan = Annotated[
    Path,
    typer.Argument(
        metavar="INPUT",
        help="An ISMRMRD HDF5 file or MRD stream, or - for standard input.",
        show_default=False,
        readable=False,
    ),
]
Config = Annotated[
    str | None,
    typer.Option("--config", "-c", metavar="PRESET|FILE", help="A preset, a YAML file or a Gadgetron chain."),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change one setting; repeatable. `epitracr config` lists them."),
]
Reference = Annotated[Path | None, _input_option("A scan with the reference lines, if INPUT has none.")]
Noise = Annotated[Path | None, _input_option("A noise measurement, to whiten the coils.")]
Maps = Annotated[Path | None, _input_option("Complex coil maps: .npy, .npz or MRD images.")]
Workers = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Cores for one scan. By default, all that this process may use."),
]
Before = Annotated[
    list[str] | None,
    typer.Option(metavar="MODULE:NAME", help="A gadget of your own, from k-space frames to frames; repeatable."),
]
After = Annotated[
    list[str] | None,
    typer.Option(metavar="MODULE:NAME", help="A gadget of your own, from images to images; repeatable."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing output.")]


def parse_overrides(pairs: list[str] | None) -> dict[str, str]:
    """Split the values of --set. Of two for the same setting, the later one holds."""
    from epitracr.configuration import setting_key

    overrides = {}
    for pair in pairs or ():
        name, equals, value = pair.partition("=")
        if not equals:
            raise UsageError(f"--set takes KEY=VALUE, as in --set correction.method=navigator, but got {pair!r}.")
        overrides[setting_key(name) or name] = value
    return overrides


def settings_from(config: str | None, overrides: list[str] | None) -> "Settings":
    """Return the settings that --config and --set ask for."""
    from epitracr.configuration import load_settings

    return load_settings(config, parse_overrides(overrides))
