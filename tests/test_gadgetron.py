"""Against the real Gadgetron and its client, where they are on PATH.

Gadgetron listens on every interface, even for a gadget that it starts, so it only runs in a network namespace.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from epitracr.configuration import shipped_file
from epitracr.formats.mrd.codec import encode
from epitracr.formats.mrd.header import parse_header
from epitracr.formats.sinks import write_scan
from epitracr.formats.sources import read_images
from support.files import COMMAND, small_scan
from support.scans import smooth_gain
from support.serving import CLOSE, PATIENCE, SCAN, body, chain_pixels, serving

CLIENT = "gadgetron_ismrmrd_client"
# Every process that the script starts ends with the namespaces.
PRIVATE = ["unshare", "--map-root-user", "--net", "--pid", "--fork", "--mount-proc", "--kill-child", "sh", "-ec"]
EPITRACR = shlex.join(COMMAND)
LOST_RACE = ("Bad file descriptor", "Error connecting", "Unable to retrieve")
UNTIL_UP = "for n in $(seq 100); do {epitracr} ping --port {port} && break; sleep 0.1; done"
OUR_SERVER = [f"{EPITRACR} serve --port 9003 &", UNTIL_UP.format(epitracr=EPITRACR, port=9003)]
THEIR_SERVER = ["gadgetron --disable_storage true --port 9002 &", UNTIL_UP.format(epitracr=EPITRACR, port=9002)]

pytestmark = pytest.mark.skipif(not all(map(shutil.which, ["gadgetron", CLIENT])), reason="Gadgetron is not on PATH")


def client(folder, port, scan, *options):
    """Run the client, again if it loses its own race to connect."""
    write_scan(folder / "scan.h5", scan.xml, scan.lines(), overwrite=True)
    arguments = [CLIENT, "-a", "127.0.0.1", "-p", str(port), "-f", "scan.h5", "-o", "out.h5", "-G", "dataset", *options]
    for _ in range(12):
        done = subprocess.run([*arguments, "-t", "1000"], cwd=folder, capture_output=True, text=True, timeout=PATIENCE)
        if not any(sign in done.stderr for sign in LOST_RACE):
            break
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def pixels(path):
    return np.array([image.pixels for image in read_images(path)])


def assert_shows_the_truth(path, scan):
    images, truth = pixels(path).astype(float), scan.truth.image[0]
    assert len(images) == 3
    assert np.sqrt(np.mean((images / smooth_gain(images[0], truth) - truth) ** 2)) < 0.02 * truth.max()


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
        *THEIR_SERVER,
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


@pytest.mark.parametrize("name", ["epitracr.xml", "epitracr_v1.xml"])
def test_execute_reconstruct(private, tmp_path, name):
    chain = re.sub(rb"\btracr\b", b"navigator", shipped_file(name).read_bytes())
    done = through_gadgetron(private, tmp_path, SCAN, chain)
    assert done.returncode == 0, done.stderr
    assert np.array_equal(pixels(tmp_path / "out.mrd"), chain_pixels("navigator"))


def test_their_autoscale_may_follow(private, tmp_path):
    done = through_gadgetron(private, tmp_path, SCAN, shipped_file("epitracr_autoscale.xml").read_bytes())
    assert done.returncode == 0, done.stderr
    assert_shows_the_truth(tmp_path / "out.mrd", SCAN)
    assert 2000 < pixels(tmp_path / "out.mrd").max() < 4095


def test_their_dicom_finish_may_follow(private, tmp_path):
    pydicom = pytest.importorskip("pydicom")
    # DicomFinish refuses a header without these two.
    xml = SCAN.xml.replace(
        b"<measurementInformation>", b"<subjectInformation/><studyInformation/><measurementInformation>"
    )
    write_scan(tmp_path / "scan.h5", xml, SCAN.lines())
    send = f"{CLIENT} -a 127.0.0.1 -f scan.h5 -C {shipped_file('epitracr_dicom.xml')} -t 1000"
    done = private(*THEIR_SERVER, f"for n in $(seq 12); do {send} && break; done")
    files = [pydicom.dcmread(path) for path in sorted(tmp_path.glob("*.dcm"))]
    assert np.array_equal([file.pixel_array for file in files], chain_pixels()), done.stdout + done.stderr
    assert (files[0].EchoTime, files[0].WindowWidth) == (parse_header(SCAN.xml).te_ms[0], 1024)


def test_connect(private, tmp_path):
    done = through_gadgetron(private, tmp_path, SCAN, shipped_file("epitracr_connect.xml").read_bytes(), *OUR_SERVER)
    assert done.returncode == 0, done.stderr
    assert np.array_equal(pixels(tmp_path / "out.mrd"), chain_pixels())


@pytest.mark.parametrize("acceleration", [1, 2])
def test_execute_correct_feeds_gadgetrons_own_grappa(private, tmp_path, acceleration):
    scan = small_scan(matrix=(48, 48), coils={"count": 8}, acceleration=acceleration, reference={"lines": 24})
    done = through_gadgetron(private, tmp_path, scan, shipped_file("epitracr_grappa.xml").read_bytes())
    assert done.returncode == 0, done.stderr
    assert_shows_the_truth(tmp_path / "out.mrd", scan)


def test_connect_correct_feeds_gadgetrons_own_grappa(private, tmp_path):
    scan = small_scan(matrix=(48, 48), coils={"count": 8}, acceleration=2, reference={"lines": 24})
    chain = shipped_file("epitracr_grappa.xml").read_bytes()
    chain = re.sub(rb"<execute .*?/>", b'<connect address="127.0.0.1" port="9003"/>', chain)
    chain = chain.replace(b'name="correction.method" value="tracr"', b'name="target" value="correct"')
    done = through_gadgetron(private, tmp_path, scan, chain, *OUR_SERVER)
    assert done.returncode == 0, done.stderr
    assert "corrected lines" in done.stderr
    assert_shows_the_truth(tmp_path / "out.mrd", scan)


def test_recon_takes_the_place_of_gadgetron_in_a_pipe(private, tmp_path):
    if not all(map(shutil.which, ["ismrmrd_hdf5_to_stream", "ismrmrd_stream_to_hdf5"])):
        pytest.skip("ISMRMRD's utilities are not on PATH")
    write_scan(tmp_path / "scan.h5", SCAN.xml, SCAN.lines())
    pipe = "ismrmrd_hdf5_to_stream -i scan.h5 --use-stdout | {} -c epi.xml | ismrmrd_stream_to_hdf5 --use-stdin -o {}"
    done = private(
        pipe.format("gadgetron --disable_storage true --from_stream", "theirs.h5"),
        pipe.format(f"{EPITRACR} recon - -o - --set output.dtype=uint16", "ours.h5"),
    )
    assert done.returncode == 0, done.stderr
    ours, theirs = pixels(tmp_path / "ours.h5"), pixels(tmp_path / "theirs.h5")
    assert np.array_equal(ours, chain_pixels())
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.95


def test_a_gadgets_failure_reaches_the_client(private, tmp_path):
    chain = shipped_file("epitracr.xml").read_bytes().replace(b'"tracr"', b'"best"')
    done = through_gadgetron(private, tmp_path, SCAN, chain)
    assert done.returncode == 1
    assert "cannot be 'best'" in done.stderr.partition("The server reports")[2]


def test_a_gadget_behind_gadgetrons_regridding_says_so(private, tmp_path):
    names = (b"EPIReconX", b"EPICorr", b"FFTX")
    theirs = b"".join(b"<gadget><dll>gadgetron_epi</dll><classname>%bGadget</classname></gadget>" % n for n in names)
    chain = shipped_file("epitracr.xml").read_bytes().replace(b"<stream>", b"<stream>" + theirs)
    done = through_gadgetron(private, tmp_path, SCAN, chain)
    assert done.returncode == 1
    assert "regridded already" in done.stderr.partition("The server reports")[2]
