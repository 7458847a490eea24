"""The one XML reader, for headers, chains and image attributes.

The ismrmrd package refuses a header that strays from the schema in any field. This reader looks only at the fields in
use, takes text however it was saved, and is closed to entities.
"""

import codecs
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from epitracr.errors import InputError

_DECLARATION = re.compile(r"\A\s*(<\?xml[^>]*\?>)?", re.IGNORECASE)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode_text(data: bytes) -> str:
    """Decode text as any editor or scanner saves it, up to a closing NUL.

    The bytes decide, as an XML declaration often names another encoding than the one that was used.
    """
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and len(data) > 3 and data[0] == data[2] == 0 != data[1]:
        encoding = "utf-16-be"
    elif encoding is None and len(data) > 3 and data[1] == data[3] == 0 != data[2]:
        encoding = "utf-16-le"
    if encoding:
        return data.decode(encoding, errors="replace").partition("\0")[0].lstrip("\ufeff")
    data = data.partition(b"\0")[0].removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def parse_xml(data: bytes, what: str) -> Element:
    """Return the root element, with all namespaces stripped. `what` names the text in a refusal, as in "the header"."""
    text = _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), decode_text(data))
    if not text.strip():
        raise InputError(f"Cannot read {what}: it is empty, where XML is expected.")
    try:
        root: Element = fromstring(text)
    except DefusedXmlException:
        raise InputError(f"Cannot read {what}: its XML declares entities. Write their values out.") from None
    except ParseError as problem:
        raise InputError(f"Cannot read {what}: it is not well-formed XML ({problem}).") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def find_all(element: Element, path: str) -> Iterator[Element]:
    """Yield the descendants at a path such as `encodedSpace/matrixSize`, whatever their letter case."""
    name, _, rest = path.lower().partition("/")
    for child in element:
        if child.tag.lower() == name:
            yield from find_all(child, rest) if rest else (child,)


def find_text(element: Element, path: str) -> str:
    """Return the trimmed text of the first descendant at a path, or "" if there is none."""
    return next(((found.text or "").strip() for found in find_all(element, path)), "")


def find_field(element: Element, name: str) -> str:
    """Return an attribute or else a child's text, whatever its letter case: Gadgetron's chains use both forms."""
    values = (value.strip() for key, value in element.attrib.items() if key.lower() == name.lower())
    return next(values, None) or find_text(element, name)
