import numpy as np
import pytest

from epitracr.data.result import Result
from epitracr.errors import InputError, UsageError
from epitracr.formats.sinks import write_scan
from epitracr.formats.sources import read_images
from epitracr.recon import run_recon
from epitracr.settings import Settings
from support.files import small_scan

ACCELERATED = {
    "acceleration": 2,
    "repetitions": 2,
    "reference": {"lines": 24},
    "coils": {"count": 8, "noise_lines": 32, "correlation": 0.5},
}


@pytest.fixture
def save(tmp_path):
    def save(name, **protocol):
        scan = small_scan(**protocol)
        write_scan(tmp_path / name, scan.xml, scan.lines())
        return tmp_path / name

    return save


def pixels(scan, output, **options):
    run_recon(scan, output, Settings(), **options)
    return np.array([image.pixels for image in read_images(output)])


def test_every_pair_of_formats_gives_the_same_pixels(save, tmp_path):
    from_hdf5 = pixels(save("scan.h5"), tmp_path / "images.mrd")
    assert (from_hdf5.shape, from_hdf5.dtype) == ((3, 32, 32), np.float32)
    np.testing.assert_array_equal(pixels(save("scan.mrd"), tmp_path / "images.h5"), from_hdf5)


def test_the_summary_counts_what_the_watcher_saw(save):
    seen, expected = [], []
    summary = run_recon(save("scan.h5"), None, Settings(), watch=seen.append, expect=expected.append)
    assert (summary.images, summary.lost, expected) == (3, 0, [3])
    assert summary.ghost == pytest.approx(np.mean([item.ghost for item in seen if isinstance(item, Result)]))


def test_reference_and_noise_may_lie_in_files_of_their_own(save, tmp_path):
    whole = pixels(save("whole.h5", **ACCELERATED), tmp_path / "a.h5")
    parts = {part: save(f"{part}.mrd", **ACCELERATED, parts=(part,)) for part in ("images", "reference", "noise")}
    np.testing.assert_allclose(pixels(parts.pop("images"), tmp_path / "b.h5", **parts), whole, atol=1e-4 * whole.max())


def test_maps_unfold_a_scan_that_has_no_reference(save, tmp_path):
    protocol = {"acceleration": 2, "coils": {"count": 8}}
    truth = small_scan(**protocol).truth
    np.save(tmp_path / "maps.npy", truth.maps)
    image = pixels(save("scan.h5", **protocol), tmp_path / "images.h5", maps=tmp_path / "maps.npy")[0]
    assert np.corrcoef(image.ravel(), truth.image[0].ravel())[0, 1] > 0.99


def test_series_and_report_are_written_together_and_the_series_is_heard(tmp_path):
    scan = small_scan(slices={"count": 2})
    *frames, last = scan.lines()
    write_scan(tmp_path / "scan.mrd", scan.xml, [*frames, last[:-4]])
    seen = []
    outputs = {"output": tmp_path / "bold.nii", "report": tmp_path / "bold.html"}
    summary = run_recon(tmp_path / "scan.mrd", settings=Settings(), watch=seen.append, **outputs)
    assert (summary.images, summary.lost) == (5, 1)
    assert "stored as zeros" in seen[-1].text
    assert all(path.stat().st_size > 10_000 for path in outputs.values())


def test_a_noise_file_without_noise_is_refused(save):
    with pytest.raises(InputError, match="holds no noise lines"):
        run_recon(scan := save("scan.h5"), None, Settings(), noise=scan)


@pytest.mark.parametrize("name", ["images.h5", "images.mrd", "images.nii.gz"])
def test_a_refused_scan_leaves_no_output_and_destroys_none(save, tmp_path, name):
    scan = save("scan.h5", acceleration=2)
    for old in ([], [tmp_path / name]):
        for path in old:
            path.write_bytes(b"yesterday")
        with pytest.raises(InputError, match="reference"):
            run_recon(scan, tmp_path / name, Settings(), overwrite=True)
        assert set(tmp_path.iterdir()) == {scan, *old}
    assert (tmp_path / name).read_bytes() == b"yesterday"


@pytest.mark.parametrize("role", ["scan", "reference", "noise", "maps"])
@pytest.mark.parametrize("written", ["output", "report"])
def test_no_input_is_ever_overwritten(tmp_path, role, written):
    (precious := tmp_path / "precious.h5").write_bytes(b"data")
    (link := tmp_path / ("link.h5" if written == "output" else "link.html")).symlink_to(precious)
    paths = {"scan": tmp_path / "other.h5", "output": None, role: precious, written: link}
    with pytest.raises(UsageError, match="never overwritten"):
        run_recon(settings=Settings(), overwrite=True, **paths)


@pytest.mark.parametrize(
    ("output", "report", "cause"), [("images.png", None, ".nii.gz"), ("images.h5", "images.h5", "end in .html")]
)
def test_a_name_that_tells_no_format_is_refused(save, tmp_path, output, report, cause):
    with pytest.raises(UsageError, match=cause):
        run_recon(save("scan.h5"), tmp_path / output, Settings(), report=report and tmp_path / report)
