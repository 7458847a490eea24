"""Find the factor, the groups and the blips that best explain a scan's first collapsed frames."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from epitracr.coils.compression import principal_coils
from epitracr.data.frame import Frame
from epitracr.data.kspace import KSpace
from epitracr.protocol.multiband.blips import Blips, fit_blips, folded, usual_steps
from epitracr.protocol.multiband.centre import Centre, acceleration_of, without_ghosts
from epitracr.protocol.multiband.fits import Fit, against_coils, against_lines
from epitracr.protocol.multiband.shifted import blips_of_reference
from epitracr.protocol.multiband.stack import LABELS, Label, SliceEncoding, Stack
from epitracr.settings import MultibandSettings

MOST_BANDS = 16
_MOST_COILS = 32
_TRIED_GROUPS = 3
"""One could be empty, damaged, or at the isocentre, where it has no shared phase."""
_EXPLAINED = 0.2
"""The share of the signal that an encoding may leave. The right one leaves 0.02, or 0.05 after 5 mm of motion."""
_LINE_PRECISION, _COIL_PRECISION = 0.03, 0.1
"""In radians: what the two ways were seen to miss the shared phase by, with motion or each slice's own ghost."""


class _Method(NamedTuple):
    """A way to compare a frame with a group of references."""

    fit: Callable[[Centre, Sequence[Centre], Sequence[Fraction]], list[Fit]]
    references: Callable[[int], Centre]
    """By place in the stack."""
    precision: float
    """Of the shared phase, in radians."""


class _Trial(NamedTuple):
    """The best step for one way of grouping the slices."""

    unexplained: float
    factor: int
    label: Label
    numbers: tuple[int, ...]
    """The group of each frame."""
    step: Fraction
    fits: list[Fit]
    rival: Fraction | None
    """Another step that fits about as well."""


class Search:
    """Compares frames, each of another slice counter, with the references of a stack."""

    def __init__(self, stack: Stack, frames: Sequence[Frame], settings: MultibandSettings) -> None:
        self._stack, self._frames, self._settings = stack, frames, settings
        self._singles = _of_all([band.single_band for band in stack.slices])
        self._references = _of_all([band.reference for band in stack.slices])
        self._acceleration = acceleration_of(frames[0].kspace)
        self._tried = np.unique(np.linspace(0, len(frames) - 1, _TRIED_GROUPS).round().astype(int)).tolist()
        samples = np.concatenate(
            [np.concatenate(frames[place].kspace.echoes.blocks)[..., ::4] for place in self._tried]
        )
        whitening = np.eye(samples.shape[1]) if frames[0].whitening is None else frames[0].whitening
        coils, size = principal_coils(np.nan_to_num(samples, posinf=0, neginf=0).swapaxes(1, 2) @ whitening.T)
        mixing = (coils[:_MOST_COILS] @ whitening / (size or 1)).astype(np.complex64)
        self._centre: Callable[[KSpace], Centre] = cache(lambda kspace: Centre.of(kspace, mixing))
        self._coils = len(mixing)
        self.unexplained = 1.0
        """The least that any encoding has left."""

    def find(self, *, expected: bool, whole: bool = False) -> SliceEncoding | None:
        """Return the encoding, which has the factor 1 if the frames are single slices, or None if none explains them.

        Unless multiband is `expected` from the counters, it must explain the frames far better than single slices.
        If the frames are a `whole` pass over the slices, their count speaks for one factor.
        """
        for method in self._methods():
            alone = None if self._settings.factor else min(self._trials(method, 1), default=None)
            if alone and alone.unexplained < _EXPLAINED / 4 and not expected:
                return self._encoding(alone, Blips())
            trials = [trial for factor in self._factors(method) for trial in self._trials(method, factor)]
            least = min((trial.unexplained for trial in trials), default=1.0)
            if alone and alone.unexplained <= min(_EXPLAINED, (1.5 if expected else 3) * least):
                return self._encoding(alone, Blips())
            self.unexplained = min(self.unexplained, least)
            if least <= _EXPLAINED:
                # More bands can only explain more, so they must do it clearly, or else leave no group unseen.
                close = {trial.factor for trial in trials if trial.unexplained <= 1.5 * least + 1e-6}
                counted = {factor for factor in close if whole and factor * len(self._frames) == len(self._stack)}
                factor = min(counted or close)
                return self._with_blips(method, min(trial for trial in trials if trial.factor == factor))
        return None

    def _factors(self, method: _Method) -> list[int]:
        count, stated = len(self._stack), self._settings.factor
        factors = [stated] if stated else range(2, MOST_BANDS + 1)
        if not stated and method.fit is not against_lines:  # With as many aliases as coils, any pixel is explained.
            factors = [factor for factor in factors if 1.3 * factor * self._acceleration < self._coils]
        return [factor for factor in factors if count % factor == 0 and count // factor >= len(self._frames)]

    def _steps(self, factor: int) -> list[Fraction]:
        shift = self._settings.shift
        if factor == 1 or shift == 0:
            return [Fraction(0)]
        return usual_steps(factor) if shift is None else [folded(Fraction(self._acceleration, shift))]

    def _methods(self) -> Iterator[_Method]:
        if self._singles and all(map(self._is_alike, self._singles)):
            yield _Method(against_lines, lambda place: self._centre(self._singles[place]), _LINE_PRECISION)
        if self._references or (self._singles and self._acceleration == 1):
            yield _Method(lambda frame, *more: against_coils([frame], *more), self._clean.__getitem__, _COIL_PRECISION)

    @cached_property
    def _clean(self) -> list[Centre]:
        return without_ghosts([self._centre(reference) for reference in self._references or self._singles])

    def _is_alike(self, kspace: KSpace) -> bool:
        return all(
            np.array_equal(np.sort(kspace.echoes.ky), np.sort(self._frames[place].kspace.echoes.ky))
            for place in self._tried
        )

    def _trials(self, method: _Method, factor: int) -> Iterator[_Trial]:
        """Try each label that gives every frame another group. A shifted reference fits with the step 0."""
        groups, stated, shifted = len(self._stack) // factor, self._settings.groups, self._settings.reference_shifted
        steps = (
            [Fraction(0)] if shifted else list(dict.fromkeys(self._steps(factor) + [Fraction(0)] * (shifted is None)))
        )
        seen = set()
        for label in LABELS if stated == "auto" else (stated,):
            found = (self._stack.group_of(frame, groups, label) for frame in self._frames)
            numbers = tuple(number for number in found if number is not None)
            if len(set(numbers)) < len(self._frames) or numbers in seen:
                continue
            seen.add(numbers)
            fits = [
                method.fit(
                    self._centre(self._frames[place].kspace),
                    [method.references(member) for member in range(numbers[place], len(self._stack), groups)],
                    steps,
                )
                for place in self._tried
            ]
            yield self._best(fits, steps, factor, label, numbers)

    def _best(
        self, fits: list[list[Fit]], steps: list[Fraction], factor: int, label: Label, numbers: tuple[int, ...]
    ) -> _Trial:
        """Weigh the groups by their signal. A longer cycle has more phases to fit, and must gain by that."""
        weights = [
            float(np.square(np.abs(self._centre(self._frames[place].kspace).lines)).sum()) + 1e-12
            for place in self._tried
        ]
        left = np.average([[fit.unexplained for fit in group] for group in fits], axis=0, weights=np.sqrt(weights))
        left = np.maximum(np.nan_to_num(left, nan=1), 0)
        best, *others = np.argsort(left * [1 + 0.02 * step.denominator for step in steps], kind="stable")
        # Noise is in every step's figure, so the next best is measured against what a plainly wrong step leaves.
        close = left[best] + max(0.02 * (np.median(left) - left[best]), 0.005 * left[best])
        rival = steps[others[0]] if others and left[others[0]] < close else None
        return _Trial(float(left[best]), factor, label, numbers, steps[best], [group[best] for group in fits], rival)

    def _encoding(self, trial: _Trial, blips: Blips) -> SliceEncoding:
        return SliceEncoding(self._stack, trial.factor, trial.label, blips, self._acceleration)

    def _with_blips(self, method: _Method, trial: _Trial) -> SliceEncoding:
        groups = len(self._stack) // trial.factor
        heights, numbers = self._stack.heights(groups), [trial.numbers[place] for place in self._tried]
        singles, shifted, steps = self._singles, self._settings.reference_shifted, self._steps(trial.factor)

        def fitted(trial: _Trial, precision: float) -> Blips:
            return fit_blips(trial.step, [fit.shared for fit in trial.fits], heights[numbers].tolist(), precision)

        def bands_alone(steps: list[Fraction]) -> _Trial:
            """Compare each single-band frame with its fully sampled reference, which has no blips."""
            fits = [
                against_coils(
                    [self._centre(one) for one in singles[number::groups]], self._clean[number::groups], steps
                )
                for number in numbers
            ]
            return self._best(fits, steps, trial.factor, trial.label, trial.numbers)

        if trial.step or shifted is False:
            blips = fitted(trial, method.precision)
            both = method.fit is not against_lines and singles and self._references
            shifted = bool(both and shifted is None and bands_alone([Fraction(0), trial.step]).step)
        elif singles and self._references:
            trial = bands_alone(steps)
            blips, shifted = fitted(trial, _COIL_PRECISION), True
        elif singles or (self._acceleration == 1 and self._references[0].echoes.reverse.any()):  # Only EPI has blips.
            centres = [self._centre(one) for one in singles or self._references]
            blips, doubt = blips_of_reference(centres, heights, groups, steps)
            trial, shifted = trial._replace(rival=trial.rival if doubt is None else doubt), True
        else:
            blips = Blips()
        rival = trial.rival if trial.rival is not None and self._differ(trial, blips.step, trial.rival) else None
        return replace(self._encoding(trial, blips), reference_shifted=bool(shifted and blips.step), rival=rival)

    def _differ(self, trial: _Trial, step: Fraction, other: Fraction) -> bool:
        """Tell whether another step would move any slice that holds signal. Noise has a tenth of its size or less."""
        groups, references = len(self._stack) // trial.factor, self._singles or self._references
        sizes = np.array([np.abs(self._centre(reference).lines).max() for reference in references])
        return any((step - other) * int(place // groups) % 1 for place in np.flatnonzero(sizes > 0.1 * sizes.max()))


def _of_all(references: list[KSpace | None]) -> list[KSpace]:
    """Return one kind of reference if every slice has it."""
    return [reference for reference in references if reference] if all(references) else []
