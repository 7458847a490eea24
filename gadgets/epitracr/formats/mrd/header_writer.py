"""Write an XML header from nested dictionaries."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TypeAlias
from xml.etree.ElementTree import Element, tostring

Tree: TypeAlias = dict[str, object]
"""Elements by name, in the schema's order. A list repeats its element, and None leaves it out."""


def sections(tree: Tree) -> Iterator[Element]:
    for name, content in tree.items():
        for value in content if isinstance(content, list) else [content]:
            element = Element(name)
            if isinstance(value, dict):
                element.extend(sections(value))
            else:
                element.text = "".join(filter(str.isprintable, str(value)))
            if value is not None:
                yield element


def header_bytes(parts: Iterable[Element]) -> bytes:
    """Return the ISMRMRD header with these sections."""
    root = Element("ismrmrdHeader", xmlns="http://www.ismrm.org/ISMRMRD")
    root.extend(list(parts))
    return bytes(tostring(root, encoding="utf-8", xml_declaration=True))


def space_tree(matrix: tuple[int, int, int], fov_mm: tuple[float, float, float]) -> Tree:
    return {
        "matrixSize": dict(zip("xyz", matrix, strict=True)),
        "fieldOfView_mm": {axis: round(mm, 4) for axis, mm in zip("xyz", fov_mm, strict=True)},
    }


def limit_tree(count: int, centre: int = 0, first: int = 0) -> Tree:
    return {"minimum": first, "maximum": first + max(0, count - 1), "center": centre}


def parameter_trees(numbers: Mapping[str, float]) -> list[Tree]:
    return [{"name": name, "value": value} for name, value in numbers.items()]


def multiband_tree(factor: int, spacing_mm: float) -> Tree:
    """Describe slice groups whose reference is a slice-by-slice scan in the first encoding space."""
    return {
        "spacing": {"dZ": round(spacing_mm, 4)},
        "deltaKz": 1,
        "multiband_factor": factor,
        "calibration": "separable2D",
        "calibration_encoding": 0,
    }
