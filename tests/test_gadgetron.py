"""Against the real Gadgetron and its client, where they are on PATH.

Gadgetron listens on every interface, even for a gadget that it starts, so it only runs in a network namespace.
"""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from epitracr.configuration import shipped_file
from epitracr.mrd.codec import encode
from epitracr.mrd.sinks import write_scan
from epitracr.mrd.sources import read_images
from support.files import COMMAND, small_scan
from support.scans import smooth_gain
from support.serving import CLOSE, PATIENCE, SCAN, body, chain_pixels, serving

CLIENT = "gadgetron_ismrmrd_client"
# Every process that the script starts ends with the namespaces.
PRIVATE = ["unshare", "--map-root-user", "--net", "--pid", "--fork", "--kill-child", "sh", "-ec"]
EPITRACR = shlex.join(COMMAND)
UNTIL_UP = "for n in $(seq 100); do {epitracr} ping --port {port} && break; sleep 0.1; done"

pytestmark = pytest.mark.skipif(not all(map(shutil.which, ["gadgetron", CLIENT])), reason="Gadgetron is not on PATH")


def client(folder, port, scan, *options):
    """Run the client, again if it loses its own race to connect."""
    write_scan(folder / "scan.h5", scan.xml, scan.lines(), overwrite=True)
    arguments = [CLIENT, "-a", "127.0.0.1", "-p", str(port), "-f", "scan.h5", "-o", "out.h5", "-G", "dataset", *options]
    for _ in range(6):
        done = subprocess.run(arguments, cwd=folder, capture_output=True, text=True, timeout=PATIENCE)
        if "onnect" not in done.stderr and "Unable to retrieve" not in done.stderr:
            break
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def pixels(path):
    return np.array([image.pixels for image in read_images(path)])


@pytest.fixture
def private(tmp_path):
    """Give a function that runs shell lines in `tmp_path`, on a loopback interface of their own."""
    if not (shutil.which("unshare") and shutil.which("ip")) or subprocess.call([*PRIVATE, "ip link set lo up"]):
        pytest.skip("no private network namespace can be made for Gadgetron")
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "EPITRACR_NOISE_STORE": str(tmp_path / "noise"),
    }

    def run(*lines):
        script = "\n".join(["ip link set lo up", *lines])
        options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True, "timeout": PATIENCE}
        return subprocess.run([*PRIVATE, script], **options)

    return run


def through_gadgetron(private, folder, scan, chain, *before):
    (folder / "scan.mrd").write_bytes(b"".join(map(encode, [*body(scan), CLOSE])))
    (folder / "chain.xml").write_bytes(chain)
    return private(
        *before,
        "gadgetron --disable_storage true --port 9002 &",
        UNTIL_UP.format(epitracr=EPITRACR, port=9002),
        f"{EPITRACR} replay scan.mrd -o out.mrd --port 9002 --config chain.xml",
    )


@pytest.mark.parametrize(("options", "tolerance"), [([], 0), (["-P", "14"], 20)])
def test_their_client_gets_our_images(tmp_path, options, tolerance):
    with serving(tmp_path) as port:
        client(tmp_path, port, SCAN, "-c", "epi.xml", *options)
    assert np.abs(pixels(tmp_path / "out.h5") - chain_pixels().astype(float)).max() <= tolerance


def test_their_client_shows_a_refusal_and_does_not_abort(tmp_path):
    with serving(tmp_path) as port:
        assert "no config named 'radial.xml'" in client(tmp_path, port, SCAN, "-c", "radial.xml")


def test_their_client_finds_the_noise_that_it_sent_before(tmp_path):
    scan = small_scan(converter={"noise_measurement_id": "1_2_3_4"})
    noise = small_scan(coils={"count": 4, "noise_lines": 8}, parts=("noise",), converter={"measurement_id": "1_2_3_4"})
    with serving(tmp_path) as port:
        assert "is missing" in client(tmp_path, port, scan, "-c", "epi.xml")
        client(tmp_path, port, noise, "-c", "default_measurement_dependencies.xml")
        assert "Noise level" in client(tmp_path, port, scan, "-c", "epi.xml")


def test_execute_reconstruct(private, tmp_path):
    done = through_gadgetron(private, tmp_path, SCAN, shipped_file("epitracr.xml").read_bytes())
    assert done.returncode == 0, done.stderr
    assert np.array_equal(pixels(tmp_path / "out.mrd"), chain_pixels())


def test_connect(private, tmp_path):
    server = [f"{EPITRACR} serve --port 9003 &", UNTIL_UP.format(epitracr=EPITRACR, port=9003)]
    done = through_gadgetron(private, tmp_path, SCAN, shipped_file("epitracr_connect.xml").read_bytes(), *server)
    assert done.returncode == 0, done.stderr
    assert np.array_equal(pixels(tmp_path / "out.mrd"), chain_pixels())


def test_execute_correct_feeds_gadgetrons_own_grappa(private, tmp_path):
    scan = small_scan(matrix=(48, 48), coils={"count": 8}, acceleration=2, reference={"lines": 24})
    done = through_gadgetron(private, tmp_path, scan, shipped_file("epitracr_grappa.xml").read_bytes())
    assert done.returncode == 0, done.stderr
    images, truth = pixels(tmp_path / "out.mrd").astype(float), scan.truth.image[0]
    assert len(images) == 3
    assert np.sqrt(np.mean((images / smooth_gain(images[0], truth) - truth) ** 2)) < 0.02 * truth.max()


def test_a_gadgets_failure_reaches_the_client(private, tmp_path):
    chain = shipped_file("epitracr.xml").read_bytes().replace(b'"tracr"', b'"best"')
    done = through_gadgetron(private, tmp_path, SCAN, chain)
    assert done.returncode == 1
    assert "cannot be 'best'" in done.stderr.partition("The server reports")[2]
