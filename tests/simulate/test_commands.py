"""`epitracr simulate` and `epitracr demo`."""

import numpy as np
import pytest
from matplotlib.image import imread

from epitracr.errors import UsageError
from epitracr.formats.sources import open_scan
from epitracr.simulate import Protocol, simulate
from epitracr.simulate.options import protocol_from
from support.files import command, each_line


@pytest.mark.parametrize("name", ["scan.h5", "scan.mrd"])
def test_simulate_writes_the_scan_and_its_truth(tmp_path, name):
    options = ["--shots=2", "--acceleration=2", "--repetitions=3", "--drift=0.1", "--set=matrix=32,40"]
    errors = {"delay_drift": 0.1, "phase_drift": 0.1}
    expected = simulate(Protocol((32, 40), shots=2, acceleration=2, repetitions=3, reference={}, errors=errors))

    assert command("simulate", "-o", tmp_path / name, *options).returncode == 0

    with open_scan(tmp_path / name) as scan:
        assert each_line(scan.lines) == each_line(expected.lines())
    with np.load(tmp_path / "scan.npz") as truth:
        assert truth["version"] == 1
        np.testing.assert_allclose(truth["delay"][:, 0, 1], [0.6, 0.7, 0.8])
        np.testing.assert_allclose(truth["image"], expected.truth.image, atol=1e-5)


def test_simulate_keeps_an_existing_truth(tmp_path):
    (tmp_path / "scan.npz").write_text("mine")
    assert command("simulate", "-o", tmp_path / "scan.h5").returncode == 2
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("scan.npz", "mine")]


def test_every_listed_key_is_accepted_with_its_default():
    listed = command("simulate", "--list", text=True).stdout.split()
    assert protocol_from(dict(line.split("=") for line in listed)) == Protocol(reference={})


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"errors.dealy": "1"}, "Did you mean errors.delay"),
        ({"errors.delay": "{"}, "errors.delay cannot be"),
        ({"coils.count": "0"}, "coils.count .* greater than or equal to 1"),
        ({"coils.dead": "8"}, "does not have"),
        ({"shots": "60"}, "too few for 60 shots"),
    ],
)
def test_a_wrong_protocol_is_explained(values, message):
    with pytest.raises(UsageError, match=message):
        protocol_from(values)


def test_the_demo_shows_tracr_ahead_and_keeps_an_earlier_picture(tmp_path):
    (tmp_path / "epitracr-demo.png").write_text("mine")

    demo = command("demo", cwd=tmp_path, text=True)

    assert demo.returncode == 0, demo.stderr
    assert "Warning" not in demo.stderr
    rows = {row[0]: np.array(row[1:], float) for row in map(str.split, demo.stdout.splitlines()[2:])}
    assert (rows["none"] > 2 * rows["calibrated"]).all()
    assert (rows["calibrated"] > 2 * rows["tracr"]).all()
    assert rows["tracr"].max() < 0.4
    assert imread(tmp_path / "epitracr-demo-2.png").shape[:2] == (510, 1050)
    assert (tmp_path / "epitracr-demo.png").read_text() == "mine"
