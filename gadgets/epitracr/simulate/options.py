"""A protocol from dotted keys and text, as the command line gives them."""

import difflib
from collections.abc import Iterator, Mapping
from dataclasses import asdict

import yaml
from pydantic import TypeAdapter, ValidationError

from epitracr.errors import UsageError
from epitracr.simulate.protocol import Protocol, Reference


def defaults() -> dict[str, object]:
    """Return every dotted key with its default. Setting any key of the reference gives the scan one."""
    return dict(_dotted(asdict(Protocol(reference=Reference()))))


def protocol_from(values: Mapping[str, object]) -> Protocol:
    """Build a protocol. A value given as text is read as YAML, where a list may go without its brackets."""
    known = defaults()
    groups: dict[str, dict[str, object]] = {"": {}}
    for key, value in values.items():
        if key not in known:
            nearest = difflib.get_close_matches(key, known, n=1, cutoff=0)[0]
            raise UsageError(f"A protocol has no {key!r}. Did you mean {nearest}? --list shows them all.")
        group, _, name = key.rpartition(".")
        groups.setdefault(group, {})[name] = _read(key, value, known[key]) if isinstance(value, str) else value
    try:
        return TypeAdapter(Protocol).validate_python(groups.pop("") | groups)
    except ValidationError as problem:
        error = problem.errors()[0]
        where = ".".join(part for part in error["loc"] if isinstance(part, str)) or "This protocol"
        raise UsageError(f"{where} cannot be simulated: {error['msg'].removeprefix('Value error, ')}.") from None


def _dotted(tree: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    for name, value in tree.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{name}.")
        else:
            yield prefix + name, value


def _read(key: str, text: str, default: object) -> object:
    if isinstance(default, str):
        return text
    try:
        return yaml.safe_load(f"[{text}]" if isinstance(default, tuple) and not text.startswith("[") else text)
    except yaml.YAMLError:
        raise UsageError(f"{key} cannot be {text!r}. Its default is {default}.") from None
