"""Tell what each ADC of a sequence is for: from its labels, or else from where it lies in k-space."""

from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from itertools import groupby, pairwise

import numpy as np

from epitracr.data.arrays import Index, Mask, Real
from epitracr.formats.pulseq.playout import Playout
from epitracr.protocol.kinds import Kind

SAME_K = 0.5
"""In 1/m: a quarter of a step in a FOV of 500 mm, and far above the rounding of a .seq file."""
FEWEST_ECHOES = 2
COUNTER_LABELS = {"slice": "SLC", "average": "AVG", "set": "SET", "phase": "PHS", "contrast": "ECO"}


def shots_of(playout: Playout, which: Mask) -> list[Index]:
    """Return the numbers of the chosen ADCs, shot by shot."""
    adcs = np.flatnonzero(which)
    return np.split(adcs, np.flatnonzero(np.diff(playout.shot[adcs])) + 1) if adcs.size else []


def find_kinds(playout: Playout, ky: Real, moves: Mask) -> tuple[Index, Mask]:
    """Return the `Kind` of each ADC, and whether it is the only echo of its shot. It `moves` under a gradient."""
    navigator, reference = playout.label("NAV") != 0, playout.label("REF") != 0
    noise = (playout.label("NOISE") != 0) | (playout.shot < 0)
    encoded, alone = moves & ~noise & ~navigator, np.zeros_like(noise)
    for adcs in shots_of(playout, encoded):
        if len(adcs) < FEWEST_ECHOES:
            alone[adcs] = True
        elif np.ptp(ky[adcs]) < SAME_K:  # A calibration scan without blips.
            encoded[adcs] = False
        elif "NAV" not in playout.labels:
            jumps = tuple(np.rint(np.diff(ky[adcs]) / SAME_K).tolist())
            repeats = adcs[_repeated_echoes(jumps)]
            # One that follows its train would be taken for the next shot's.
            encoded[repeats] = False
            navigator[repeats] = repeats < adcs[encoded[adcs]].max(initial=0)
    rules = {
        Kind.NOISE: noise,
        Kind.REFERENCE_NAVIGATOR: navigator & reference & (np.abs(ky) < SAME_K) & (playout.label("IMA") == 0),
        Kind.NAVIGATOR: navigator & moves & (np.abs(ky) < SAME_K),
        Kind.OTHER: ~encoded,
        Kind.EMBEDDED: (playout.label("IMA") != 0) & ~alone,
        Kind.REFERENCE: reference | alone,
    }
    return np.select(list(rules.values()), np.array(list(rules)), int(Kind.IMAGE)), alone


@lru_cache(maxsize=64)
def _repeated_echoes(jumps: tuple[float, ...]) -> Mask:
    """Find the echoes of a shot that share their ky with a neighbour, and that no blip of the train leads to."""
    blip = float(np.median([abs(jump) for jump in jumps if abs(jump) > 1] or [0]))
    sizes = np.abs([np.inf, *jumps, np.inf])
    still, blipped = sizes <= 1, np.abs(sizes - blip) <= 1
    return np.asarray((still[:-1] | still[1:]) & ~(blipped[:-1] | blipped[1:]))


def find_contrasts(playout: Playout, steps: Index, encoded: Mask) -> Index:
    """Within a shot, a line that comes again begins the train of the next echo time."""
    contrasts = np.zeros_like(steps)
    for adcs in shots_of(playout, encoded):
        if len(set(lines := steps[adcs].tolist())) < len(lines):
            contrasts[adcs] = _passes([{line} for line in lines])
    return contrasts


def find_images(playout: Playout, steps: Index, which: Mask, counters: list[Index]) -> list[list[Index]]:
    """Gather the ADCs that share their counters into images. A shot that repeats a line begins the next one.

    Return the images of each combination of counters, in order of time.
    """
    adcs = np.flatnonzero(which)
    adcs = adcs[np.lexsort([adcs, *(counter[adcs] for counter in counters)])]
    changes = np.diff([counter[adcs] for counter in counters]).any(axis=0)
    found = []
    for alike in np.split(adcs, np.flatnonzero(changes) + 1) if adcs.size else []:
        trains = np.split(alike, np.flatnonzero(np.diff(playout.shot[alike])) + 1)
        numbered = zip(_passes(set(steps[train].tolist()) for train in trains), trains, strict=True)
        found.append([np.concatenate([t for _, t in group]) for _, group in groupby(numbered, lambda pair: pair[0])])
    return found


def _passes(parts: Iterable[set[int]]) -> list[int]:
    seen: set[int] = set()
    numbers = [0]
    for part in parts:
        again = not seen.isdisjoint(part)
        seen = part if again else seen | part
        numbers.append(numbers[-1] + again)
    return numbers[1:]


def stride_of(steps: Index) -> int:
    """Return the usual distance between the lines of an image."""
    return Counter(b - a for a, b in pairwise(sorted(set(steps.tolist())))).most_common(1)[0][0] if np.ptp(steps) else 1
