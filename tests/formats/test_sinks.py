from contextlib import closing

import h5py
import ismrmrd
import numpy as np
import pytest

from epitracr.errors import InputError, UsageError
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.codec import encode
from epitracr.formats.outputs import check_output
from epitracr.formats.sinks import open_sink
from epitracr.formats.sources import read_images
from support.disk import disk_full_at
from support.files import numbered_image

XML = b"<ismrmrdHeader/>"


@pytest.fixture(params=[".h5", ".mrd"])
def path(request, tmp_path):
    return tmp_path / f"mes données{request.param}"


def write(path, images, *, then=None, **options):
    with open_sink(path, XML, **options) as sink:
        for image in images:
            sink.write(image)
        if then:
            raise then


def numbers(path):
    return [int(image.head["repetition"]) for image in read_images(path)]


@pytest.mark.parametrize("dtype", [np.uint16, np.float32, np.complex64])
@pytest.mark.parametrize("shape", [(6, 8), (3, 2, 6, 8)])
def test_images_come_back_unchanged(path, dtype, shape):
    images = [numbered_image(number, dtype=dtype, shape=shape) for number in range(70)]
    write(path, images)
    assert list(map(encode, read_images(path))) == list(map(encode, images))


@pytest.mark.parametrize("dtype", [np.uint16, np.float32, np.complex64])
def test_hdf5_has_the_layout_of_the_ismrmrd_package(tmp_path, dtype):
    images = [numbered_image(number, dtype=dtype, image_series_index=7 * (number % 2)) for number in range(6)]
    write(tmp_path / "ours.h5", images)
    with (
        closing(ismrmrd.Dataset(str(tmp_path / "ours.h5"))) as ours,
        closing(ismrmrd.Dataset(str(tmp_path / "theirs.h5"))) as theirs,
    ):
        assert ours.read_xml_header() == XML
        assert [ours.number_of_images(name) for name in ("image_0", "image_7")] == [3, 3]
        image = ours.read_image("image_7", 2)
        theirs.append_image("image_7", image)
    assert (image.repetition, image.meta["Words"]) == (5, ["é", "<b>"])
    np.testing.assert_array_equal(image.data[0, 0], images[5].pixels)
    with h5py.File(tmp_path / "ours.h5") as ours, h5py.File(tmp_path / "theirs.h5") as theirs:
        for name, dataset in theirs["dataset/image_7"].items():
            assert (ours[dataset.name].dtype, ours[dataset.name].maxshape) == (dataset.dtype, dataset.maxshape), name


def test_a_stream_is_header_images_close_and_each_image_is_out_at_once(tmp_path):
    expected = encode(wire.Header(XML)) + encode(numbered_image(0))
    with open_sink(path := tmp_path / "images.mrd", XML) as sink:
        sink.write(numbered_image(0))
        assert path.read_bytes() == expected
    assert path.read_bytes() == expected + encode(wire.Close())


@pytest.mark.parametrize("error", [InputError, KeyboardInterrupt, ZeroDivisionError])
def test_finished_images_survive_any_failure(path, error):
    with pytest.raises(error):
        write(path, map(numbered_image, range(5)), then=error)
    assert numbers(path) == [0, 1, 2, 3, 4]


def test_a_full_disk_leaves_a_valid_file_of_the_images_that_fitted(path):
    images = (numbered_image(number, shape=(128, 128)) for number in range(100))
    with disk_full_at(3 << 20), pytest.raises(InputError, match=r"Cannot write .*données.*Make room"):
        write(path, images)
    kept = numbers(path)
    assert kept == list(range(len(kept)))
    assert 42 <= len(kept) < 48


def test_a_run_without_images_leaves_nothing_and_destroys_nothing(path):
    with pytest.raises(InputError):
        write(path, [], then=InputError)
    assert not path.exists()
    path.write_bytes(b"yesterday")
    with pytest.raises(InputError):
        write(path, [], then=InputError, overwrite=True)
    with disk_full_at(100), pytest.raises(InputError):
        write(path, [numbered_image(0)], overwrite=True)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"yesterday"]


def test_an_output_is_replaced_only_on_request(path):
    write(path, [numbered_image(1)])
    with pytest.raises(UsageError, match="--overwrite"):
        write(path, [numbered_image(2)])
    assert numbers(path) == [1]
    write(path, [numbered_image(3)], overwrite=True)
    assert numbers(path) == [3]
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to"])
def test_an_input_is_recognised_through_links(tmp_path, link):
    (scan := tmp_path / "scan.h5").touch()
    getattr(output := tmp_path / "images.h5", link)(scan)
    with pytest.raises(UsageError, match="never overwritten"):
        check_output(output, overwrite=True, inputs=[None, scan])


@pytest.mark.parametrize(("name", "cause"), [("images.png", ".h5 or .mrd"), ("absent/images.h5", "no folder")])
def test_an_output_that_cannot_be_written(tmp_path, name, cause):
    with pytest.raises(UsageError, match=cause):
        write(tmp_path / name, [numbered_image(0)])


def test_hdf5_refuses_a_series_that_changes_shape(tmp_path):
    with pytest.raises(InputError, match="differ in size or type"):
        write(tmp_path / "images.h5", [numbered_image(0), numbered_image(1), numbered_image(2, shape=(4, 4))])
    assert numbers(tmp_path / "images.h5") == [0, 1]
