"""What the machine that runs a chain decides about it. No client has a say in this."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

SiteGadget: TypeAlias = str | Callable[[Iterator[Any]], Iterable[Any]]
"""A generator function, or its MODULE:NAME."""


def usable_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Host:
    """The cores of a scan, and the site's own gadgets."""

    workers: int | None = None
    """None for all usable cores. With 1, the caller's thread does all the work."""
    scans: Callable[[], int] | None = None
    """Tells how many scans share the machine's cores at this moment."""
    before: tuple[SiteGadget, ...] = ()
    """Generators from frames to frames."""
    after: tuple[SiteGadget, ...] = ()
    """Generators from images to images."""
