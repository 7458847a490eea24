"""The segmented FFT along ky (Ianni, Welch and Grissom, figure 1).

The lines of one echo set recur every `period` steps. A short FFT of each set gives a folded image
whose every cell is a sum over `period` evenly spaced pixels, its aliases:

    folded[cell, x, set] = sum over alias of conj(twiddle[cell, set, alias]) image[cell, x, alias]

Where the period does not divide the matrix, the grid gets a few more rows. Lines that were not
measured at the ends of k-space count as zeros.
"""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from epitracr.data.arrays import Complex, Index, Mask, Real, phasor, positions
from epitracr.lazy import cached

_Scalar = TypeVar("_Scalar", bound=np.generic)


def _stride(values: Index) -> int:
    return int(np.gcd.reduce(values - values[0]))


@dataclass(frozen=True, eq=False)
class Segments:
    """How the lines of a frame fall into echo sets."""

    ky: Index
    """[line]"""
    member: Index
    """[line]: the place of its set in `sets`."""
    sets: Index
    """[set]: the numbers of the sets that have lines."""
    acceleration: int
    period: int
    rows: int
    """A multiple of the period."""
    row: Index
    """[cell, alias]: the image row."""
    twiddle: Complex
    """[cell, set, alias]"""
    share: Real
    """[set]: 1, or less where sets divide the same recurring lines among them."""

    @classmethod
    def of(cls, ky: Index, sets: Index, rows: int) -> "Segments":
        """Describe lines at `ky` in the given echo sets, on a grid of at least `rows` rows."""
        ky = ky.astype(np.intp)
        numbers, member = np.unique(sets, return_inverse=True)
        lines = [ky[member == place] for place in range(len(numbers))]
        acceleration = max(1, _stride(ky))
        period = int(np.gcd.reduce([_stride(own) for own in lines])) or acceleration * len(numbers)
        cells = -(-rows // period)
        rows = cells * period
        row = (np.arange(cells)[:, None] + cells * np.arange(period) + rows // 2) % rows
        offset = np.array([own[0] % period for own in lines])
        twiddle = phasor(2 * np.pi * offset[:, None] * positions(rows)[row][:, None]) / np.float32(np.sqrt(period))
        counts = np.bincount(member)
        share = counts / np.bincount(offset, counts)[offset]
        return cls(ky, member, numbers, acceleration, period, rows, row, twiddle, share.astype(np.float32))

    @cached
    def reverse(self) -> Mask:
        """[set]: whether its lines are reversed."""
        return np.asarray(self.sets % 2 == 1)

    @cached
    def shot(self) -> Index:
        """[set]: its place among the shots that have lines."""
        return np.concatenate([[0], np.cumsum(np.diff(self.sets // 2) > 0)])

    def by_polarity(self) -> "Segments":
        """Return the same lines in two sets, as if all shots had the same errors."""
        return Segments.of(self.ky, self.sets[self.member] % 2, self.rows)

    @cached
    def _places(self) -> tuple[Index, slice, Index]:
        return self.ky // self.period % len(self.row), slice(None), self.member

    def fold(self, hybrid: Complex) -> Complex:
        """Transform hybrid lines to folded images [cell, x, set, coil]. This keeps their energy."""
        spectra = np.zeros((len(self.row), hybrid.shape[1], len(self.sets), hybrid.shape[2]), np.complex64)
        spectra[self._places] = hybrid
        return np.asarray(scipy.fft.ifft(spectra, axis=0, norm="ortho", overwrite_x=True))

    def lines(self, folded: Complex) -> Complex:
        """The adjoint of `fold`."""
        return np.asarray(scipy.fft.fft(folded, axis=0, norm="ortho")[self._places])

    def gather(self, image: NDArray[_Scalar]) -> NDArray[_Scalar]:
        """Rearrange [y, x, ...] as [cell, x, alias, ...]."""
        return np.ascontiguousarray(image[self.row].swapaxes(1, 2))

    def scatter(self, aliases: NDArray[Any]) -> NDArray[Any]:
        """The inverse of `gather`."""
        image = np.empty((self.rows, aliases.shape[1], *aliases.shape[3:]), aliases.dtype)
        image[self.row] = aliases.swapaxes(1, 2)
        return image

    def stack(self, images: NDArray[_Scalar]) -> NDArray[_Scalar]:
        """Rearrange [band, y, x, ...] as [cell, x, pixel, ...], where a pixel is one alias of one band."""
        blocks = np.moveaxis(images[:, self.row], (0, 2), (2, 3))
        return np.ascontiguousarray(blocks).reshape(*blocks.shape[:2], -1, *blocks.shape[4:])

    def unstack(self, pixels: NDArray[Any]) -> NDArray[Any]:
        """The inverse of `stack`."""
        blocks = pixels.reshape(*pixels.shape[:2], -1, self.period, *pixels.shape[3:])
        images = np.empty((blocks.shape[2], self.rows, blocks.shape[1], *blocks.shape[4:]), pixels.dtype)
        images[:, self.row] = np.moveaxis(blocks, (2, 3), (0, 2))
        return images

    def coil_images(self, folded: Complex, factors: Complex) -> Complex:
        """Return zero-filled coil images [y, x, coil], each set multiplied by `factors` [x, set]."""
        return self.scatter((self.twiddle[:, None] * factors[:, :, None]).swapaxes(2, 3) @ folded)

    def forward(self, coil_images: Complex, errors: Complex) -> Complex:
        """Return the hybrid lines of coil images, each set multiplied by `errors` [x, set]: the paper's equation 1."""
        return self.lines((self.twiddle[:, None].conj() * errors[:, :, None]) @ self.gather(coil_images))

    def adjoint(self, hybrid: Complex, errors: Complex) -> Complex:
        """The adjoint of `forward`."""
        return self.coil_images(self.fold(hybrid), errors.conj())
