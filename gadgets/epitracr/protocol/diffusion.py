"""Make each diffusion volume a repetition of its own, whichever counter the header names for it."""

from dataclasses import replace

from epitracr.data.arrays import Index
from epitracr.data.description import Diffusion, DiffusionScheme, Encoding, Limit
from epitracr.data.frame import FrameKey
from epitracr.data.headers import Records

COUNTERS = ("repetition", "average", "contrast", "set", "phase", "segment", *(f"user_{n}" for n in range(8)))
"""The values of `diffusionDimension`."""


def find_scheme(weightings: tuple[Diffusion, ...], counter: str, encoding: Encoding) -> DiffusionScheme | None:
    """Return the scheme of a header. If that names no counter, it is one that has a value for each weighting."""
    if counter not in COUNTERS:
        if not weightings:
            return None
        fitting = (name for name in COUNTERS if encoding.count(name) == len(weightings) > 1)
        counter = next(fitting, "repetition")
    limit = encoding.limits.get(counter)
    return DiffusionScheme(counter, limit.minimum if limit else 0, weightings)


def with_volumes_as_repetitions(encoding: Encoding, scheme: DiffusionScheme | None) -> Encoding:
    """Return the limits of the counters as `Volumes` numbers the images."""
    if scheme is None or scheme.counter == "repetition":
        return encoding
    volumes = encoding.count(scheme.counter) if scheme.counter in encoding.limits else len(scheme.weightings)
    limits = {name: limit for name, limit in encoding.limits.items() if name != scheme.counter}
    limits["repetition"] = Limit(0, encoding.count("repetition") * max(1, volumes) - 1, 0)
    return replace(encoding, limits=limits)


def counter_of(head: Records, name: str) -> Index:
    """Return one of `COUNTERS` for each line."""
    values: Index = head["idx"]["user"][:, int(name[-1])] if name.startswith("user_") else head["idx"][name]
    return values


class Volumes:
    """Numbers the volumes in the order in which they begin, so the loops of the sequence may nest in any way."""

    def __init__(self, scheme: DiffusionScheme) -> None:
        self._scheme = scheme
        self._numbers: dict[tuple[int, int], int] = {}

    def without_counter(self, key: FrameKey) -> FrameKey:
        """Return a key in which the counter of the weightings tells nothing apart."""
        name = self._scheme.counter
        return key._replace(**{name: 0}) if name in FrameKey._fields[1:] else key

    def numbered(self, key: FrameKey, head: Records) -> tuple[FrameKey, Diffusion | None]:
        """Return the key of image lines with the volume as its repetition, and its weighting if the header has one."""
        name, weightings = self._scheme.counter, self._scheme.weightings
        place = int(counter_of(head, name)[0]) - self._scheme.first
        if name != "repetition":
            key = key._replace(repetition=self._numbers.setdefault((key.repetition, place), len(self._numbers)))
        elif len(weightings) == 1:
            place = 0
        return key, weightings[place] if 0 <= place < len(weightings) else None
