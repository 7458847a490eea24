import numpy as np
import pytest

from epitracr.encoding.partial_fourier import homodyne, pocs


@pytest.mark.parametrize("fill", [homodyne, pocs])
@pytest.mark.parametrize(("rows", "low", "high"), [(64, -12, 31), (64, -32, 12), (63, -12, 31)])
def test_edges_come_back_under_a_smooth_phase(fill, rows, low, high):
    y = (np.arange(rows) - rows // 2)[:, None] / rows
    truth = (0.2 + (abs(y) < 0.3) + (abs(y - 0.1) < 0.03)) * np.exp(1j * (1 + 0.5 * np.sin(2 * np.pi * y)))
    ky = np.rint(np.fft.fftfreq(rows) * rows)[:, None]
    zero_filled = np.fft.ifft(np.fft.fft(truth, axis=0) * ((ky >= low) & (ky <= high)), axis=0).astype(np.complex64)

    def miss(image):
        return np.linalg.norm(abs(image) - abs(truth))

    assert miss(fill(zero_filled, low, high)) < 0.4 * miss(zero_filled)
