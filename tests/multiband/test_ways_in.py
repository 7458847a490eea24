"""One multiband scan through the server, the pipe, the Python function, `info` and the report."""

import ismrmrd
import numpy as np
import pytest

import epitracr
from epitracr.data.messages import Image
from epitracr.formats.mrd.codec import encode
from epitracr.formats.sinks import write_scan
from epitracr.formats.sources import read_images
from epitracr.server.replay import Returned, replay
from epitracr.simulate import simulate
from support.files import command
from support.multiband import multiband
from support.results import read_json
from support.scans import run
from support.serving import CLOSE, CONFIG, body, exchange, gadget_config, serving

SCAN = simulate(multiband(2, 3, matrix=(36, 32), coils={"count": 16}, converter={"style": "siemens-epi"}))


def chain_pixels(**options):
    outcome = run(SCAN, **options)
    return np.array([result.image.pixels for result in (*outcome.single_band, *outcome.results)])


@pytest.fixture
def raw(tmp_path):
    write_scan(tmp_path / "scan.h5", SCAN.xml, SCAN.lines())
    return tmp_path / "scan.h5"


@pytest.mark.parametrize("config", [CONFIG, gadget_config()], ids=["client", "Gadgetron"])
def test_the_server(tmp_path, config):
    with serving(tmp_path) as port:
        talk = exchange(port, config, *body(SCAN), CLOSE)
    assert len(talk.of(Image)) == 18
    np.testing.assert_array_equal(talk.pixels, chain_pixels(to_scanner=True))


def test_replay_finds_the_latency_of_every_slice_of_a_group(tmp_path):
    with serving(tmp_path) as port:
        replies = [one for one in replay(SCAN.xml, SCAN.lines(), "127.0.0.1", port) if isinstance(one, Returned)]
    assert len(replies) == 18
    assert all(one.latency > 0 for one in replies)


def test_the_pipe(tmp_path):
    done = command("recon", "-", "-o", "-", input=b"".join(map(encode, [*body(SCAN), CLOSE])))
    (tmp_path / "images.mrd").write_bytes(done.stdout)
    np.testing.assert_array_equal([image.pixels for image in read_images(tmp_path / "images.mrd")], chain_pixels())


def test_the_python_function(raw):
    scan = ismrmrd.Dataset(raw, create_if_needed=False)
    lines = [scan.read_acquisition(n) for n in range(scan.number_of_acquisitions())]
    scan.close()
    images = [image.data[0, 0] for image in epitracr.reconstruct(SCAN.xml, lines)]
    np.testing.assert_allclose(images, chain_pixels(), atol=1e-4)


def test_info_says_what_was_found(raw):
    done = command("info", raw, text=True)
    assert done.returncode == 0
    assert "factor 2" in done.stdout


def test_the_sidecar_and_the_report(raw, tmp_path):
    done = command("recon", raw, "-o", tmp_path / "sub-01_task-a_bold.nii", "--report", tmp_path / "a.html", text=True)
    assert "Verdict: Good" in done.stderr
    sidecar = read_json(tmp_path / "sub-01_task-a_bold.json")
    assert sidecar["MultibandAccelerationFactor"] == 2
    assert sidecar["SliceTiming"][:3] == sidecar["SliceTiming"][3:]
    assert len(set(sidecar["SliceTiming"])) == 3
    assert (tmp_path / "sub-01_task-a_sbref.nii").is_file()
    assert all(word in (tmp_path / "a.html").read_text().lower() for word in ("g-factor", "leakage"))
