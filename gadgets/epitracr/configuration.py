"""Settings from text: presets, YAML files, Gadgetron chains and `key=value` pairs.

Names and choices match whatever their letter case and punctuation, so `correction.warm_start` may be written
`Correction.Warm-Start` or, where only letters are allowed, `correctionWarmStart`.
"""

import difflib
import logging
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Literal, get_args, get_origin
from xml.etree.ElementTree import Element

import yaml
from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from epitracr.errors import InputError, UsageError
from epitracr.formats.mrd.xml import decode_text, find_all, find_field, parse_xml
from epitracr.settings import Settings

VERSION = 1
"""Of the settings format."""

_STOCK_CHAINS = ("epi", "Generic_Cartesian_Grappa_EPI", "Generic_Cartesian_Grappa_EPI_AVE")
_LAUNCHER_PROPERTIES = ("python_module", "python_class", "python_path")
_EMPTY = ("", "~", "null", "none", "auto")
_LARGEST_FILE = 1 << 20
_NOT_SETTINGS = "This is not a settings file. Give YAML or a Gadgetron chain."

SECTIONS: dict[str, type[BaseModel]] = {name: type(section) for name, section in Settings()}
_FIELDS = {f"{name}.{key}": field for name, section in SECTIONS.items() for key, field in section.model_fields.items()}


def load_settings(config: str | Path | None = None, overrides: Mapping[str, object] | None = None) -> Settings:
    """Read a YAML file, a Gadgetron chain or else a preset, then apply `overrides`, which have dotted keys."""
    if config is None:
        return _build({}, overrides)
    path = Path(config)
    if path.exists() and not path.is_dir():
        return _build(_read_file(path), overrides)
    if path.name != str(config):
        raise UsageError(f"There is no settings file {path}.")
    return preset_settings(path.name, overrides)


def as_settings(given: Settings | str | Path | Mapping[str, object] | None) -> Settings:
    """Read what a Python caller may pass: a preset, a file, or a mapping with dotted or nested keys."""
    if isinstance(given, Settings):
        return given
    if not isinstance(given, Mapping):
        return load_settings(given)
    flat: dict[str, object] = {}
    for name, value in given.items():
        flat |= (
            {f"{name}.{key}": inner for key, inner in value.items()} if isinstance(value, Mapping) else {name: value}
        )
    return load_settings(None, flat)


def preset_settings(name: str, overrides: Mapping[str, object] | None = None) -> Settings:
    """Read a preset by name. The names of Gadgetron's own EPI chains stand for the defaults."""
    return _build(_read_preset(name), overrides)


def preset_names() -> list[str]:
    """Return the names of the shipped YAML presets."""
    return [path.stem for path in shipped_files() if path.suffix == ".yaml"]


def shipped_files() -> list[Path]:
    """Return the YAML presets, then the Gadgetron chains. A wheel has them in the package, a checkout at its top."""
    package = Path(__file__).resolve().parent
    folder = package / "config" if (package / "config").is_dir() else package.parents[1] / "config"
    return [*sorted(folder.glob("*.yaml")), *sorted(folder.glob("*.xml"))]


def shipped_file(name: str) -> Path:
    """Find a preset or chain by its name, which is never used as a path."""
    files = shipped_files()
    by_name = {path.name: path for path in files} | {path.stem: path for path in reversed(files)}
    if found := _match(name, by_name) or _match(_stem(name), by_name):
        return by_name[found]
    presets = preset_names()
    raise UsageError(
        f"There is no config named {name[:80]!r}.{_hint(_stem(name), [path.stem for path in files])} "
        f"The presets are {', '.join(presets)}."
    )


def setting_key(name: str) -> str | None:
    """Return the dotted key that `name` spells, if any."""
    return _match(name, _FIELDS)


def choices(field: FieldInfo) -> tuple[str, ...]:
    """Return the words that a setting takes; none for a number or a switch."""
    return get_args(field.annotation) if get_origin(field.annotation) is Literal else ()


def own_gadget(root: Element) -> Element | None:
    """Find the element that holds our properties, in a whole chain or in the part that Gadgetron sends a gadget."""
    nodes = [node for node in root.iter() if node.tag.lower() in ("external", "gadget")]
    if not nodes:
        whole_chain = root.tag.lower() != "configuration" or bool(list(find_all(root, "stream")))
        return None if whole_chain else root
    connecting = (node for node in nodes if list(find_all(node, "connect")))
    return next(filter(_names_us, nodes), next(connecting, None))


def chain_properties(root: Element) -> dict[str, str]:
    """Return the properties of our gadget, in either of Gadgetron's two spellings; none if the chain lacks it."""
    gadget = own_gadget(root)
    pairs = [] if gadget is None else _properties(gadget)
    return _unique((name, value) for name, value in pairs if name.lower() not in _LAUNCHER_PROPERTIES)


def is_stock_epi_chain(root: Element) -> bool:
    """Tell whether a chain holds Gadgetron's own EPI gadgets."""
    return any(find_field(node, "classname").lower() in ("epireconxgadget", "epicorrgadget") for node in root.iter())


def _properties(gadget: Element) -> list[tuple[str, str]]:
    elements = (node for node in gadget.iter() if node.tag.lower() == "property")
    return [(find_field(node, "name"), find_field(node, "value")) for node in elements]


def _names_us(node: Element) -> bool:
    names = [find_field(node, "classname"), find_field(node, "name"), find_field(node, "dll")]
    names += [find_field(action, "name") for action in find_all(node, "execute")]
    names += [value for name, value in _properties(node) if name.lower() == "python_module"]
    return any(name.lower().startswith("epitracr") for name in names)


def _read_preset(name: str) -> dict[str, object]:
    return {} if _match(_stem(name), _STOCK_CHAINS) else _read_file(shipped_file(name))


def _read_file(path: Path) -> dict[str, object]:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
        if len(data) > _LARGEST_FILE or data.startswith(b"\x89HDF"):
            raise UsageError(_NOT_SETTINGS)
        if not (text := decode_text(data)).strip():
            raise UsageError("The file is empty. Save it again, or leave --config out for the defaults.")
        return _chain_values(data, path) if text.lstrip().startswith("<") else _values(_yaml_pairs(text))
    except OSError as problem:
        raise UsageError(f"Cannot read {path}: {problem.strerror}.") from None
    except InputError as problem:
        raise UsageError(f"{path}: {problem}") from None


def _chain_values(data: bytes, path: Path) -> dict[str, object]:
    """Read our gadget's properties. Among them `config` names a preset, and `target` is for the server alone."""
    root = parse_xml(data, "the chain")
    if own_gadget(root) is None:
        if not is_stock_epi_chain(root):
            raise UsageError("This XML names neither epitracr's gadget nor Gadgetron's EPI gadgets.")
        logging.getLogger(__name__).warning("%s is a Gadgetron EPI chain, so epitracr's defaults are used.", path)
    properties = {name.lower(): value for name, value in chain_properties(root).items()}
    properties.pop("target", None)
    preset = properties.pop("config", "")
    return (_read_preset(preset) if preset else {}) | _values(properties.items())


def _yaml_pairs(text: str) -> Iterable[tuple[str, str]]:
    """Keep every value as text, since YAML's own typing makes a switch of `off` and drops repeated keys."""
    try:
        root = yaml.compose(text.expandtabs(4).replace("\N{NO-BREAK SPACE}", " "), Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise UsageError(f"Line {line} is not valid YAML ({error.problem}). Check its indentation and tabs.") from None
    except (yaml.YAMLError, RecursionError):
        raise UsageError(_NOT_SETTINGS) from None
    return () if root is None else _flatten(root, ())


def _flatten(node: yaml.Node, names: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    key = ".".join(names)
    if isinstance(node, yaml.MappingNode) and len(names) < 2:
        for name, value in node.value:
            yield from _flatten(value, (*names, str(name.value)))
    elif isinstance(node, yaml.ScalarNode) and node.value == "" and (not names or _match(key, SECTIONS)):
        return
    elif isinstance(node, yaml.ScalarNode) and names and not _match(key, SECTIONS):
        yield key, node.value
    else:
        raise UsageError(
            f"Line {node.start_mark.line + 1} should read `name: value`, with a space after the colon and one value."
        )


def _build(base: Mapping[str, object], overrides: Mapping[str, object] | None) -> Settings:
    sections: dict[str, dict[str, object]] = {name: {} for name in SECTIONS}
    for key, value in {**base, **_values((overrides or {}).items())}.items():
        section, _, name = key.partition(".")
        sections[section][name] = value
    return Settings.model_validate(sections)


def _values(pairs: Iterable[tuple[str, object]]) -> dict[str, object]:
    texts = _unique((str(name), "" if value is None else str(value).strip()) for name, value in pairs)
    values = {}
    for name, text in texts.items():
        if key := setting_key(name):
            values[key] = _value(key, text)
        elif not _match(name, ["version"]):
            raise UsageError(
                f"There is no setting {name[:80]!r}.{_hint(name, _FIELDS, always=True)} "
                "`epitracr config` lists them all."
            )
        elif text not in (str(VERSION), f"{VERSION}.0"):
            raise UsageError(f"These settings have version {text[:20]!r}, but this epitracr reads version {VERSION}.")
    return values


def _unique(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    found: dict[str, tuple[str, str]] = {}
    for name, text in pairs:
        _, earlier = found.setdefault(_plain(name), (name, text))
        if earlier != text:
            raise UsageError(f"{name[:80]!r} is given twice, as {earlier[:40]!r} and {text[:40]!r}. Keep one.")
    return dict(found.values())


def _value(key: str, text: str) -> object:
    field = _FIELDS[key]
    if words := choices(field):
        switch = {"true": "on", "yes": "on", "false": "off", "no": "off"}.get(text.lower(), text)
        if word := _match(text, words) or _match(switch, words):
            return word
        raise UsageError(f"{key} cannot be {text[:40]!r}.{_hint(text, words)} It takes {', '.join(words)}.")
    if field.default is None and text.lower() in _EMPTY:
        return None
    section, _, name = key.partition(".")
    try:
        return getattr(SECTIONS[section].model_validate({name: text}), name)
    except ValidationError as problem:
        error = problem.errors()[0]
        expected = {
            "bool_parsing": "true or false",
            "int_parsing": "a whole number",
            "float_parsing": "a number, with a point for decimals",
        }.get(error["type"], error["msg"].removeprefix("Input should be "))
        raise UsageError(f"{key} cannot be {text[:40]!r}. It must be {expected}.") from None


def _stem(name: str) -> str:
    return re.sub(r"\.(xml|ya?ml)$", "", name.strip(), flags=re.IGNORECASE)


def _plain(name: str) -> str:
    return re.sub(r"[\s._-]", "", name.lower())


def _match(name: str, known: Iterable[str]) -> str | None:
    plain = _plain(name)
    return next((candidate for candidate in known if _plain(candidate) == plain), None)


def _hint(name: str, known: Iterable[str], *, always: bool = False) -> str:
    """Name the nearest of `known`. The last part of a dotted key counts alone too, for a missing or wrong section."""

    def likeness(candidate: str) -> float:
        pairs = (name, candidate), (name.rpartition(".")[2], candidate.rpartition(".")[2])
        return max(difflib.SequenceMatcher(None, _plain(a[:80]), _plain(b)).ratio() for a, b in pairs)

    nearest = max(known, key=likeness, default="")
    return f" Did you mean {nearest}?" if always or likeness(nearest) >= 0.6 else ""
