"""The stability of a time series after Friedman and Glover (2006): SFNR and the Weisskoff plot.

Every standard deviation is taken about a quadratic in time, with its three degrees of freedom removed.
"""

from dataclasses import dataclass

import numpy as np

from epitracr.data.arrays import Mask, Real

_TERMS = 3
_WIDEST = 21
"""Pixels, as in that paper."""


class Trend:
    """A running quadratic fit to each element of an array. Times may have gaps and come in any order."""

    def __init__(self, time: float, values: Real) -> None:
        self._start, self._first = time, values.astype(np.float64)  # Sums about the first keep their precision.
        self._span = (0.0, 0.0)
        self._gram = np.zeros((_TERMS, _TERMS))
        self._moments = np.zeros((_TERMS, *values.shape))
        self._squares = np.zeros(values.shape)
        self.add(time, values)

    @classmethod
    def of(cls, series: Real) -> "Trend":
        """Fit an evenly sampled series [time, ...]."""
        trend = cls(0, series[0])
        for time in range(1, len(series)):
            trend.add(time, series[time])
        return trend

    def add(self, time: float, values: Real, weight: int = 1) -> None:
        """Add a point or, with a weight of -1, take one out again."""
        elapsed, change = float(time - self._start), values - self._first
        powers = elapsed ** np.arange(_TERMS)
        self._span = (min(self._span[0], elapsed), max(self._span[1], elapsed))
        self._gram += weight * np.outer(powers, powers)
        self._moments += np.multiply.outer(weight * powers, change)
        self._squares += weight * np.square(change)

    @property
    def count(self) -> int:
        return int(self._gram[0, 0])

    @property
    def mean(self) -> Real:
        return np.asarray(self._first + self._moments[0] / self.count)

    @property
    def deviation(self) -> Real:
        """The standard deviation about the fit; NaN for three points or fewer."""
        if self.count <= _TERMS:
            return np.full(self._first.shape, np.nan)
        residual = self._squares - np.sum(self._coefficients() * self._moments, axis=0)
        return np.asarray(np.sqrt(np.maximum(residual, 0.0) / (self.count - _TERMS)))

    @property
    def drift(self) -> Real:
        """The last value of the fit less its first."""
        first, last = np.vander(self._span, _TERMS, increasing=True)
        return np.tensordot(last - first, self._coefficients(), 1)

    @property
    def sfnr(self) -> Real:
        """The mean over the deviation; NaN where nothing fluctuates."""
        return _ratio(self.mean, self.deviation)

    def _coefficients(self) -> Real:
        scale = np.sqrt(np.maximum(np.diag(self._gram), 1.0))
        norms = np.outer(scale, scale)
        return np.tensordot(np.linalg.pinv(self._gram / norms) / norms, self._moments, 1)


@dataclass(frozen=True, eq=False)
class Weisskoff:
    """How the fluctuation of a square's mean falls as the square grows."""

    fluctuation: Real
    """[width - 1]: deviation over mean, in percent. With white noise alone it falls as 1 / width."""
    radius: float
    """The radius of decorrelation in pixels: the fluctuation of one pixel over that of the widest square."""
    drift: float
    """The change of the widest square's fit over the run, in percent of its mean."""

    @classmethod
    def of(cls, squares: Trend) -> "Weisskoff":
        """Read the figures from a fit to `Squares.means`."""
        fluctuation = 100 * _ratio(squares.deviation, squares.mean)
        radius = _ratio(fluctuation[:1], fluctuation[-1:])[0]
        return cls(fluctuation, float(radius), float(100 * _ratio(squares.drift, squares.mean)[-1]))


@dataclass(frozen=True)
class Squares:
    """Nested squares about one pixel (y, x), from 1 to `width` pixels wide."""

    centre: tuple[int, int]
    width: int

    @classmethod
    def inside(cls, mask: Mask) -> "Squares":
        """Centre them on an object [y, x], up to 21 pixels or half its smaller extent."""
        y, x = np.nonzero(mask if mask.any() else ~mask)
        width = min(_WIDEST, (int(min(np.ptp(y), np.ptp(x))) + 2) // 2)
        return cls((int(y.min() + y.max() + 1) // 2, int(x.min() + x.max() + 1) // 2), width)

    def window(self, width: int) -> tuple[slice, slice]:
        """Return the rows and columns of one square."""
        top, left = (middle - width // 2 for middle in self.centre)
        return slice(top, top + width), slice(left, left + width)

    def means(self, image: Real) -> Real:
        """Return the mean of an image [y, x] in each square."""
        widths = range(1, self.width + 1)
        return np.array([image[self.window(width)].sum(dtype=np.float64) / width**2 for width in widths])


def sfnr(series: Real) -> Real:
    """Return the signal-to-fluctuation-noise ratio of each pixel of magnitude images [time, y, x]."""
    return Trend.of(series).sfnr


def weisskoff(series: Real, squares: Squares) -> Weisskoff:
    """Analyse magnitude images [time, y, x]."""
    return Weisskoff.of(Trend.of(np.array([squares.means(image) for image in series])))


def _ratio(numerator: Real, denominator: Real) -> Real:
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.nan))
