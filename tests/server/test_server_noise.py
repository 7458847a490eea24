import os

import numpy as np
import pytest

from epitracr.chain.whiten import measure_noise
from epitracr.data.calibration import CalibrationData, Noise
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.header import parse_header
from epitracr.server import noise_store
from epitracr.server.noise_store import NoiseStore
from support.files import small_scan
from support.scans import run
from support.serving import CLOSE, CONFIG, body, exchange, serving

COILS = {"count": 4, "noise_lines": 32, "correlation": 0.6}
NOISE = Noise(np.diag([1.0, 4.0, 16.0]).astype(complex), ("a", "b", "é"), 5.0, 100)


def noise_scan(identifier):
    return small_scan(coils=COILS, parts=("noise",), converter={"measurement_id": identifier})


def dependent_scan(identifier):
    converter = {"measurement_id": "1_2_3_9", "noise_measurement_id": identifier}
    return small_scan(coils=COILS, parts=("images",), converter=converter)


def query(identifier):
    return wire.ConfigText(
        b"<gadgetronStreamConfiguration><gadget><classname>NoiseSummaryGadget</classname><property><name>noise_file"
        b"</name><value>GadgetronNoiseCovarianceMatrix_%b</value></property></gadget></gadgetronStreamConfiguration>"
        % identifier.encode()
    )


@pytest.mark.parametrize(
    ("config", "stored_as", "wanted_as"),
    [("default_measurement_dependencies.xml", "1_2_3_4", "4"), ("epitracr", "../../escape", "../../escape")],
)
def test_noise_is_found_again_after_a_restart(tmp_path, config, stored_as, wanted_as):
    noise, scan = noise_scan(stored_as), dependent_scan(wanted_as)
    with serving(tmp_path / "deep") as port:
        assert not exchange(port, wire.ConfigFile(config), *body(noise), CLOSE).texts("ERROR")
    with serving(tmp_path / "deep") as port:
        talk = exchange(port, CONFIG, *body(scan), CLOSE)

    given = CalibrationData(measure_noise(parse_header(noise.xml), noise.lines()))
    whitened, plain = ([r.image.pixels for r in run(scan, given=a, to_scanner=True).results] for a in (given, None))
    assert np.array_equal(talk.pixels, whitened)
    assert not np.array_equal(talk.pixels, plain)
    assert not talk.texts("WARNING")
    [stored] = (path for path in tmp_path.rglob("*") if path.is_file())
    assert (stored.parent, stored.stat().st_mode & 0o777) == (tmp_path / "deep" / "noise", 0o600)


def test_the_noise_lines_of_an_ordinary_scan_are_stored_too(port, tmp_path):
    scan = small_scan(coils=COILS, converter={"measurement_id": "first"})
    exchange(port, CONFIG, *body(scan), CLOSE)
    measured = measure_noise(parse_header(scan.xml), scan.lines())
    assert np.array_equal(NoiseStore(tmp_path / "noise").get("first").covariance, measured.covariance)


def test_missing_noise_is_a_warning(port):
    talk = exchange(port, CONFIG, *body(dependent_scan("gone")), CLOSE)
    assert "noise" in talk.texts("WARNING")
    assert (len(talk.pixels), talk.texts("ERROR")) == (3, "")


def test_a_noise_config_without_noise_is_an_error(port):
    talk = exchange(port, wire.ConfigFile("default_measurement_dependencies"), *body(), CLOSE)
    assert "No noise was stored" in talk.texts("ERROR")


@pytest.mark.parametrize("identifier", ["1_2_3_4", "a&b<c"])
def test_the_noise_query_gets_1019_and_close_and_never_text(port, tmp_path, identifier):
    assert exchange(port, query(identifier), CLOSE).replies == [wire.Dependency({"status": ["failed"]}), CLOSE]
    NoiseStore(tmp_path / "noise").put(identifier, NOISE)
    figures = {"status": "success", "channels": "3", "noise_dwell_time_us": "5"}
    figures |= {"min_sigma": "1", "max_sigma": "4", "mean_sigma": "2.333333"}
    reply = wire.Dependency({name: [value] for name, value in figures.items()})
    assert exchange(port, query(identifier), CLOSE).replies == [reply, CLOSE]
    assert exchange(port, query(identifier), b"\xff\xff").replies == [reply, CLOSE]


def test_a_store_that_cannot_be_written_costs_no_image(tmp_path):
    (tmp_path / "noise").touch()
    with serving(tmp_path) as port:
        talk = exchange(port, CONFIG, *body(small_scan(coils=COILS)), CLOSE)
    assert "could not be stored" in talk.texts("WARNING")
    assert len(talk.pixels) == 3


def test_a_noise_measurement_that_cannot_be_written_fails_for_that_reason(port, tmp_path):
    (tmp_path / "noise").touch()
    talk = exchange(port, wire.ConfigFile("default_measurement_dependencies"), *body(noise_scan("1")), CLOSE)
    assert "could not be stored (File exists)" in talk.texts("ERROR")


def test_the_store_keeps_the_newest_and_passes_over_damaged_files(tmp_path, monkeypatch):
    monkeypatch.setattr(noise_store, "MAX_ENTRIES", 2)
    store = NoiseStore(tmp_path)
    for identifier in "abc":
        for path in tmp_path.iterdir():
            os.utime(path, (0, path.stat().st_mtime - 10))
        store.put(identifier, NOISE)
    assert [store.get(identifier) is not None for identifier in "abc"] == [False, True, True]
    assert store.get("c").coil_names == NOISE.coil_names
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:300])
    assert store.get("c") is None
