"""The attributes of an image, to and from ismrmrdMeta XML."""

import re
from collections.abc import Mapping, Sequence

from epitracr.formats.mrd.xml import parse_xml

_UNSAFE = re.compile("[&<>\x00-\x08\x0b-\x1f\x7f-\U0010ffff]")
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def encode_meta(meta: Mapping[str, Sequence[str]]) -> bytes:
    """Return the XML of `meta` in plain ASCII, which every MRD library reads; nothing if `meta` is empty."""
    if not meta:
        return b""
    parts = ['<?xml version="1.0"?><ismrmrdMeta>']
    for name, values in meta.items():
        texts = [name, *values]
        if _UNSAFE.search("".join(texts)):
            texts = [_UNSAFE.sub(_reference, _FORBIDDEN.sub("?", text)) for text in texts]
        listed = f"<value>{'</value><value>'.join(texts[1:])}</value>" if values else ""
        parts.append(f"<meta><name>{texts[0]}</name>{listed}</meta>")
    parts.append("</ismrmrdMeta>")
    return "".join(parts).encode("ascii")


def decode_meta(xml: bytes) -> dict[str, list[str]]:
    """Return the values of each name."""
    meta: dict[str, list[str]] = {}
    if xml.strip(b"\0 \t\r\n"):
        for entry in parse_xml(xml, "the meta attributes").findall("meta"):
            values = meta.setdefault(entry.findtext("name", ""), [])
            values.extend(value.text or "" for value in entry.findall("value"))
    return meta


def _reference(character: re.Match[str]) -> str:
    return f"&#{ord(character[0])};"
