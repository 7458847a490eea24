"""What the machine that runs a chain decides about it. No client has a say in this."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

SiteGadget: TypeAlias = str | Callable[[Iterator[Any]], Iterable[Any]]
"""A generator function, or its MODULE:NAME."""


CAN_FORK = sys.platform == "linux"
"""macOS has a fork too, but its system libraries do not survive one."""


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
    fork: bool = False
    """Whether workers may be processes. Only a program that is ours alone may say so, and only with `CAN_FORK`."""

    def is_shared(self) -> bool:
        return self.scans is not None and self.scans() > 1

    def cores(self) -> int:
        """Return how many cores a scan may keep busy now."""
        wanted = self.workers or usable_cores()
        return (
            max(1, min(wanted, usable_cores() // max(1, self.scans()))) if self.scans and self.is_shared() else wanted
        )
