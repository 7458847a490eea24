"""What a peer asks for with its config and its JSON parameters. No name that it sends is used as a path."""

import difflib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal
from xml.etree.ElementTree import Element

from epitracr import configuration
from epitracr.data.frame import Notice
from epitracr.errors import InputError
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.xml import find_all, find_field, parse_xml
from epitracr.server.link import Peer
from epitracr.settings import Settings

_NOISE_CONFIG = re.compile(r"default_measurement_dependencies\w*(\.xml)?", re.IGNORECASE)
_NOISE_ID = re.compile(r"GadgetronNoiseCovarianceMatrix_(.*?)(</value>|\"\s*/?>)", re.DOTALL)
_NO_ROOT = re.compile(rb"\s*<\?xml[^>]*\?>\s*")
_OWN_PARAMETERS = ("config", "customconfig", "target", "version")
_SETTING_NAMES = [name for section in configuration.SECTIONS.values() for name in section.model_fields]


@dataclass(frozen=True)
class Request:
    """A config, as far as it is known. JSON parameters may still change it."""

    name: str = "epitracr"
    """Of the preset."""
    properties: Mapping[str, object] = field(default_factory=dict)
    target: Literal["reconstruct", "correct"] = "reconstruct"
    notices: tuple[Notice, ...] = ()

    @property
    def noise_only(self) -> bool:
        """Whether the peer only wants its noise measurement stored."""
        return bool(_NOISE_CONFIG.fullmatch(self.name))

    def settings(self, site: Mapping[str, object]) -> Settings:
        """Lay the site's overrides over the preset, and the peer's over both."""
        return configuration.preset_settings(self.name, {**site, **self.properties})

    def with_properties(self, properties: Mapping[str, object]) -> "Request":
        """Take in settings, `config` and `target`. Scanners add parameters of their own, which are passed over."""
        plain = {name.lower(): str(value or "").strip() for name, value in properties.items()}
        rest = {name: value for name, value in properties.items() if name.lower() not in _OWN_PARAMETERS}
        ours = {configuration.setting_key(name) or name: value for name, value in rest.items() if _is_setting(name)}
        notices = self.notices
        if foreign := [name for name in rest if not _is_setting(name)]:
            listed = ", ".join(repr(name[:40]) for name in foreign[:10])
            notices += (Notice("warning", f"These parameters are not epitracr's and have no effect: {listed}."),)
        name = plain.get("customconfig") or plain.get("config") or self.name
        request = replace(self, name=name, properties={**self.properties, **ours}, notices=notices)
        return request.with_target(plain.get("target") or self.target)

    def with_target(self, target: str) -> "Request":
        if target.lower() not in ("reconstruct", "correct"):
            raise InputError(f"There is no target {target[:40]!r}. The targets are reconstruct and correct.")
        return replace(self, target="correct" if target.lower() == "correct" else "reconstruct")

    def with_text(self, text: str) -> "Request":
        """Take in FIRE's JSON parameters. Any other text is a log line of the peer's."""
        text = text.lstrip("\ufeff \t\r\n")
        if not text.startswith("{"):
            return self
        try:
            parameters = json.loads(text).get("parameters") or {}
        except (ValueError, RecursionError) as problem:
            raise InputError(f"The parameters after the header are not valid JSON ({problem}).") from None
        if not isinstance(parameters, dict):
            raise InputError('The JSON parameters must read {"parameters": {"name": value, ...}}.')
        flat: dict[str, object] = {}
        for name, value in parameters.items():
            flat |= {f"{name}.{key}": part for key, part in value.items()} if isinstance(value, dict) else {name: value}
        return self.with_properties(flat)


def peer_of(config: wire.ConfigFile | wire.ConfigText) -> Peer:
    """Tell who sends such a config. This never fails, since it decides how a failure is reported."""
    if isinstance(config, wire.ConfigFile):
        return Peer.CLIENT
    try:
        root = _root(config.xml)
    except InputError:
        # The client pastes the noise ID into its query unescaped, so the XML may be broken.
        return Peer.DEPENDENCY_QUERY if b">NoiseSummaryGadget<" in config.xml else Peer.CLIENT
    if _classes(root) & {"noisesummarygadget", "dependencyquerygadget"}:
        return Peer.DEPENDENCY_QUERY
    return Peer.GADGETRON if configuration.own_gadget(root) is root else Peer.CLIENT


def queried_noise(config: wire.ConfigText) -> str | None:
    """Return the measurement ID that a dependency query asks for; None if it asks for a listing."""
    text = config.xml.decode(errors="replace")
    if "noisesummarygadget" not in text.lower():
        return None
    found = _NOISE_ID.search(text)
    return found[1] if found else ""


def read_config(config: wire.ConfigFile | wire.ConfigText) -> Request:
    """Accept a chain that names our gadget or is one of Gadgetron's own for EPI or noise."""
    if isinstance(config, wire.ConfigFile):
        return Request(config.name.strip())
    root = _root(config.xml)
    ours = configuration.own_gadget(root)
    externals = [_external_name(node) for node in root.iter() if node.tag.lower() == "external"]
    if ours is root or (ours is not None and _is_ours(ours)):
        request = Request().with_properties(configuration.chain_properties(root))
        if ours is not root and len(externals) + len(_classes(root)) > 1:
            return _noted(request, "Only the chain's epitracr gadget is run here, and it returns finished images.")
        return request
    if not externals and configuration.is_stock_epi_chain(root):
        return _noted(Request(), "This is a Gadgetron EPI chain, so epitracr's defaults are used in its place.")
    if not externals and _classes(root) == {"noiseadjustgadget"}:
        return Request("default_measurement_dependencies")
    names = externals or [find_field(node, "classname") for node in _gadgets(root)]
    raise InputError(
        f"This server cannot run the chain of {', '.join(repr(name[:60]) for name in names[:12]) or 'no gadgets'}: it "
        "neither names the epitracr gadget nor is a stock EPI chain. Ask for the config named epitracr."
    )


def _root(xml: bytes) -> Element:
    """Gadgetron sends no root at all for an `external` without a `configuration`."""
    return Element("configuration") if _NO_ROOT.fullmatch(xml) else parse_xml(xml, "the config")


def _gadgets(root: Element) -> list[Element]:
    return [node for node in root.iter() if node.tag.lower() == "gadget"]


def _classes(root: Element) -> set[str]:
    return {find_field(node, "classname").lower() for node in _gadgets(root)}


def _is_ours(node: Element) -> bool:
    """A `connect` element may lead anywhere, so it has to bear our name."""
    return not list(find_all(node, "connect")) or find_field(node, "name").lower().startswith("epitracr")


def _external_name(node: Element) -> str:
    modules = [find_field(action, "name") for action in find_all(node, "execute")]
    return next(iter(modules), "") or find_field(node, "name") or "external connect"


def _is_setting(name: str) -> bool:
    """Tell whether `name` is meant as a setting, so that a misspelt one is refused and not passed over."""
    lower = name.lower()
    return (
        "." in name
        or lower.startswith(tuple(configuration.SECTIONS))
        or bool(difflib.get_close_matches(lower[:80], _SETTING_NAMES, cutoff=0.85))
    )


def _noted(request: Request, text: str) -> Request:
    return replace(request, notices=(*request.notices, Notice("info", text)))
