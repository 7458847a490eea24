import re
import subprocess
import sys
from pathlib import Path

import ismrmrd
import numpy as np
import pytest

import epitracr
from epitracr.formats.sinks import write_scan
from epitracr.formats.sources import read_images
from epitracr.recon import run_recon
from epitracr.settings import Settings
from support.files import small_scan

SCAN = small_scan(readout={"stated_in": "trajectory"})


def acquisitions(scan=SCAN):
    for block in scan.lines():
        for number, head in enumerate(block.head):
            line = ismrmrd.Acquisition(head.tobytes())
            line.data[:] = block.data[number]
            if block.trajectory is not None:
                line.traj[:] = block.trajectory[number]
            yield line


@pytest.fixture(scope="module")
def from_a_file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("api")
    write_scan(folder / "scan.h5", SCAN.xml, SCAN.lines())
    run_recon(folder / "scan.h5", folder / "images.h5", Settings())
    return list(read_images(folder / "images.h5"))


@pytest.mark.parametrize(
    ("header", "collect"), [(bytes, iter), (bytes.decode, list), (ismrmrd.xsd.CreateFromDocument, tuple)]
)
def test_the_images_are_those_of_the_command(from_a_file, header, collect):
    images = list(epitracr.reconstruct(header(SCAN.xml), collect(acquisitions())))
    assert [image.repetition for image in images] == [0, 1, 2]
    for image, expected in zip(images, from_a_file, strict=True):
        np.testing.assert_allclose(image.data[0, 0], expected.pixels, atol=1e-5 * expected.pixels.max())
        assert float(image.meta["TrACR_Delay"][1]) == pytest.approx(SCAN.truth.delay[0, 0, 1], abs=0.03)


def test_an_image_comes_before_the_next_line_is_asked_for():
    lines = acquisitions()
    next(epitracr.reconstruct(SCAN.xml, lines))
    assert len(list(lines)) == 2 * len(next(SCAN.lines()))


def test_settings_and_maps_reach_the_chain():
    scan = small_scan(acceleration=2, repetitions=1, coils={"count": 8})
    (image,) = epitracr.reconstruct(scan.xml, acquisitions(scan), {"output.dtype": "complex64"}, maps=scan.truth.maps)
    assert image.data.dtype == np.complex64
    assert np.corrcoef(abs(image.data).ravel(), scan.truth.image.ravel())[0, 1] > 0.99


def test_a_lost_frame_is_a_warning_and_waveforms_are_passed_over():
    lines = list(acquisitions())
    lines[-5] = ismrmrd.Waveform.from_array(np.zeros((1, 4), np.uint32))
    with pytest.warns(UserWarning, match="repetition 2"):
        assert len(list(epitracr.reconstruct(SCAN.xml, lines))) == 2


def test_mistakes_are_refused_by_name():
    with pytest.raises(epitracr.InputError, match="Did you mean correction"):
        epitracr.reconstruct(SCAN.xml, [], {"method": "none"})
    with pytest.raises(epitracr.InputError, match="header is a NoneType"):
        epitracr.reconstruct(None, [])
    with pytest.raises(epitracr.InputError, match="acquisitions is a ndarray"):
        list(epitracr.reconstruct(SCAN.xml, np.zeros((2, 4, 8))))


def test_importing_the_package_loads_nothing_heavy_and_every_export_exists():
    program = "import sys, epitracr; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
    assert all(hasattr(epitracr, name) for name in epitracr.__all__)


def test_the_example_in_the_manual_runs(tmp_path, monkeypatch, capsys):
    manual = (Path(__file__).parents[1] / "docs/usage.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    write_scan("scan.h5", SCAN.xml, SCAN.lines())
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], {})
    assert capsys.readouterr().out.count("(32, 32)") == 3
