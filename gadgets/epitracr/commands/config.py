"""`epitracr config`."""

import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from epitracr.commands.options import Config, Overrides, settings_from
from epitracr.errors import UsageError

if TYPE_CHECKING:
    from pydantic.fields import FieldInfo

    from epitracr.settings import Settings

_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


def config(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME]", help="A preset or settings file to show, or a shipped chain's NAME.xml."),
    ] = None,
    base: Config = None,
    overrides: Overrides = None,
    list_names: Annotated[bool, typer.Option("--list", help="List the shipped presets and chains.")] = False,
) -> None:
    """Print every setting with its meaning, as YAML for --config, or print a Gadgetron chain."""
    from epitracr.configuration import shipped_files

    if name and base:
        raise UsageError("Give NAME or --config, not both.")
    chains = {path.name: path for path in shipped_files() if path.suffix == ".xml"}
    if list_names:
        for path in shipped_files():
            print(f"{path.stem if path.suffix == '.yaml' else path.name:26} {_purpose(path)}")
    elif name and name.lower() in chains:
        if overrides:
            raise UsageError("A chain is printed as it is shipped. Save it, and add your settings as properties.")
        print(chains[name.lower()].read_text("utf-8"), end="")
    else:
        print(*_yaml_lines(settings_from(name or base, overrides)), sep="\n")


def _purpose(path: Path) -> str:
    """Return the first sentence of the file's opening comment."""
    text = path.read_text("utf-8")
    comment = text.partition("\n")[0].lstrip("#") if path.suffix == ".yaml" else text.partition("<!--")[2]
    return " ".join(comment.partition("-->")[0].split()).partition(". ")[0].rstrip(".")


def _yaml_lines(settings: "Settings") -> Iterator[str]:
    import yaml

    from epitracr.configuration import SECTIONS, VERSION

    yield "# Settings for epitracr. Use a copy with --config FILE; whatever it leaves out keeps its default."
    yield f"version: {VERSION}"
    for name, values in settings.model_dump().items():
        yield f"\n# {SECTIONS[name].__doc__}\n{name}:"
        for key, field in SECTIONS[name].model_fields.items():
            yield from (f"  # {line}" for line in _comment(field))
            yield f"  {key}:" if values[key] is None else f"  {yaml.safe_dump({key: values[key]}).strip()}"


def _comment(field: "FieldInfo") -> list[str]:
    from epitracr.configuration import choices

    bounds = [
        f"{words} {getattr(rule, name):g}"
        for rule in field.metadata
        for name, words in _BOUNDS.items()
        if hasattr(rule, name)
    ]
    allowed = " | ".join(choices(field)) or ", ".join(bounds)
    meaning = textwrap.wrap(field.description or "", 96, break_on_hyphens=False)
    return [*meaning, f"Takes: {allowed}"] if allowed else meaning
