"""Match the receive channels of two measurements."""

from collections.abc import Sequence


def channel_order(names: Sequence[str], count: int, wanted: Sequence[str], wanted_count: int) -> list[int] | None:
    """Return where each of the scan's channels lies in another measurement, or None if that has other coils."""
    if len(set(names)) == count == len(names) and len(set(wanted)) == wanted_count == len(wanted):
        return [names.index(name) for name in wanted] if set(wanted) <= set(names) else None
    return list(range(count)) if count == wanted_count else None
