import numpy as np
import pytest

from epitracr.data.messages import Image
from epitracr.errors import InputError
from epitracr.formats.maps import read_maps
from epitracr.formats.sinks import open_sink
from support.files import numbered_image

MAPS = (np.arange(2 * 3 * 4 * 5) * (1 + 2j)).reshape(2, 3, 4, 5)


def save_images(path, pixels_by_slice):
    with open_sink(path, b"<ismrmrdHeader/>") as sink:
        for counter, pixels in pixels_by_slice:
            sink.write(Image(numbered_image(0, slice=counter).head, pixels))


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("maps.npy", lambda path: np.save(path, MAPS)),
        ("only.npz", lambda path: np.savez(path, sensitivities=MAPS)),
        ("named.npz", lambda path: np.savez_compressed(path, mask=np.ones(3), maps=MAPS)),
        ("slices.h5", lambda path: save_images(path, [(n, MAPS[n, :, None]) for n in (1, 0)])),
        ("volume.mrd", lambda path: save_images(path, [(0, MAPS.swapaxes(0, 1))])),
    ],
)
def test_every_format_gives_the_same_maps(tmp_path, name, save):
    save(tmp_path / name)
    np.testing.assert_array_equal(read_maps(tmp_path / name), MAPS.astype(np.complex64), strict=True)


def test_one_slice_needs_no_slice_axis(tmp_path):
    np.save(tmp_path / "maps.npy", MAPS[1])
    np.testing.assert_array_equal(read_maps(tmp_path / "maps.npy"), MAPS[1:])


@pytest.mark.parametrize(
    ("name", "save", "cause"),
    [
        ("maps.npy", lambda path: np.save(path, abs(MAPS)), "complex maps"),
        ("maps.npy", lambda path: np.save(path, MAPS[0, 0]), r"shape \(4, 5\)"),
        ("maps.npy", lambda path: np.save(path, MAPS * np.nan), "not finite"),
        ("maps.npy", lambda path: np.save(path, {"maps": MAPS}), "no plain array"),
        ("maps.npz", lambda path: np.savez(path, a=MAPS, b=MAPS), "Name the coil maps"),
        ("maps.npz", lambda path: path.write_bytes(b"PK\3\4"), "damaged"),
        ("maps.h5", lambda path: save_images(path, [(0, MAPS[0, :, None])] * 2), "one complex image for each slice"),
        ("maps.npy", lambda path: None, "Cannot read"),
    ],
)
def test_maps_that_cannot_be_used(tmp_path, name, save, cause):
    save(tmp_path / name)
    with pytest.raises(InputError, match=cause):
        read_maps(tmp_path / name)
