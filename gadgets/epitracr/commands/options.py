"""The arguments and options that several commands share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epitracr.chain.host import CAN_FORK, Host
from epitracr.errors import UsageError

if TYPE_CHECKING:
    from epitracr.recon import Inputs
    from epitracr.settings import Settings


def _input_option(text: str) -> object:
    """An unreadable file is bad input and not bad usage, so it is left for the reader to refuse."""
    return typer.Option(metavar="FILE", help=text, readable=False)


Scan = Annotated[
    Path,
    typer.Argument(
        metavar="INPUT",
        help="An ISMRMRD HDF5 file, MRD stream or Siemens raw file (.dat), or - for standard input.",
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
SequenceFile = Annotated[
    Path | None,
    typer.Option("--sequence", metavar="FILE.seq", help="The Pulseq sequence that made the scan.", readable=False),
]
Measurement = Annotated[
    str | None,
    typer.Option(metavar="NUMBER|NAME", help="Which of several measurements in INPUT; `epitracr info` lists them."),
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


@dataclass(frozen=True)
class ChainOptions:
    """How scans are reconstructed."""

    config: Config = None
    overrides: Overrides = None
    workers: Workers = None
    before: Before = None
    after: After = None

    def settings(self) -> "Settings":
        return settings_from(self.config, self.overrides)

    def host(self) -> Host:
        return host_from(self.workers, self.before, self.after)


@dataclass(frozen=True)
class ScanOptions:
    """What goes with one scan."""

    sequence: SequenceFile = None
    measurement: Measurement = None
    reference: Reference = None
    noise: Noise = None
    maps: Maps = None

    def inputs(self, scan: Path) -> "Inputs":
        from epitracr.recon import Inputs

        return Inputs(scan, **vars(self))


def bundled(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass parameter as options, and gather their values again for the command."""
    signature = inspect.signature(command)
    bundles: dict[str, Any] = {n: p.annotation for n, p in signature.parameters.items() if is_dataclass(p.annotation)}

    @wraps(command)
    def call(**values: object) -> None:
        for name, bundle in bundles.items():
            values[name] = bundle(**{field.name: values.pop(field.name) for field in fields(bundle)})
        command(**values)

    parameters = [
        part.replace(kind=part.KEYWORD_ONLY)
        for name, parameter in signature.parameters.items()
        for part in (inspect.signature(bundles[name]).parameters.values() if name in bundles else [parameter])
    ]
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    vars(call)["__signature__"] = signature.replace(parameters=parameters)
    return call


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


def host_from(workers: int | None, before: list[str] | None, after: list[str] | None) -> Host:
    """Return what --workers, --before and --after ask for."""
    from epitracr.chain.site import check_gadgets

    host = Host(workers, before=tuple(before or ()), after=tuple(after or ()), fork=CAN_FORK)
    check_gadgets(host)
    return host


def settings_from(config: str | None, overrides: list[str] | None) -> "Settings":
    """Return the settings that --config and --set ask for."""
    from epitracr.configuration import load_settings

    return load_settings(config, parse_overrides(overrides))
