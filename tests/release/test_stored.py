"""Whatever a user stored with release a81420e opens whole."""

import base64
import json
import shutil

import numpy as np
import pytest
import yaml

from epitracr.quality.report import read_findings
from epitracr.quality.series_reader import read_series
from epitracr.server.noise_store import NoiseStore
from epitracr.server.scan_log import JsonFormatter, ScanLog
from release.survey import HERE, NOISE_ID, RUN, SIMULATE, epitracr, flat
from support.results import read_json, read_table

SERIES = f"study/sub-01/func/{RUN}_bold"
OWN = "study/derivatives/epitracr"


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    """Work in a copy of the stored files, as they were written."""
    shutil.copytree(HERE / "stored", tmp_path, dirs_exist_ok=True)
    for path in list(tmp_path.rglob("*.base64")):
        path.with_suffix("").write_bytes(base64.b64decode(path.read_bytes()))
        path.unlink()
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_settings_file(stored):
    written = flat(yaml.safe_load((stored / "settings.yaml").read_text()))
    assert written.items() <= flat(yaml.safe_load(epitracr("config settings.yaml"))).items()


def test_sidecar_and_frame_table(stored):
    series, rows = read_series(stored / f"{SERIES}.nii.gz"), read_table(stored / OWN / f"sub-01/func/{RUN}_bold.tsv")
    assert series.settings == read_json(stored / f"{SERIES}.json")["EPITrACR"]["Settings"]
    for result, row in zip(series.items, rows, strict=True):
        found = result.estimates
        assert (*result.key[:2], found.source) == (int(row["repetition"]), int(row["slice"]), row["source"])
        assert (result.ghost, found.drift) == (float(row["ghost"]), float(row["drift"]))
        for name in ("delay", "phase", "delay_error", "phase_error"):
            assert getattr(found, name).tolist() == [float(row[f"{name}_{index}"]) for index in range(2)]
        assert result.image.pixels.max() > 500


def test_a_report_of_the_stored_series(stored):
    epitracr(f"report {SERIES}.nii.gz -o report.html")
    findings = read_findings(stored / "report.html")
    assert (findings.verdict, findings.images, findings.missing) == ("Good", 6, 0)


def test_batch_state(stored):
    [earlier] = read_table(stored / OWN / "summary.tsv")
    (stored / OWN / "summary.tsv").unlink()
    (stored / "runs.csv").write_text("file,subject,task\nabsent.h5,02,rest\n")
    epitracr("batch runs.csv -o study", status=1)
    assert any(earlier.items() <= row.items() for row in read_table(stored / OWN / "summary.tsv"))


def test_a_batch_still_owns_what_the_state_lists(stored):
    epitracr(f"{SIMULATE} -o {RUN}.h5 --overwrite")
    epitracr(f"batch {RUN}.h5 -o study")
    assert read_json(stored / f"{SERIES}.json")["EPITrACR"]["Settings"]["output"]["dtype"] == "auto"


def test_noise_store(stored):
    noise = NoiseStore(stored / "noise").get(NOISE_ID)
    with np.load(next((stored / "noise").iterdir())) as written:
        assert np.array_equal(noise.covariance, written["covariance"])
        assert (noise.dwell_us, noise.samples) == (written["dwell_us"], written["samples"])
        assert "\0".join(noise.coil_names).encode() == written["coil_names"].tobytes()


def test_a_log_goes_on_with_the_same_fields(stored, caplog):
    ScanLog("127.0.0.1").write("A failure.")
    today = json.loads(JsonFormatter().format(caplog.records[-1]))
    entries = list(map(json.loads, (stored / "log.jsonl").read_text().splitlines()))
    assert {entry["version"] for entry in entries} == {today["version"]}
    assert {key for entry in entries if entry["event"] == "scan" for key in entry} <= set(today)


def test_simulator_truth(stored):
    epitracr(f"{SIMULATE} -o again.h5")
    with np.load(stored / f"{RUN}.npz") as written, np.load(stored / "again.npz") as today:
        for name, values in written.items():
            assert (today[name].dtype, today[name].shape) == (values.dtype, values.shape)
            np.testing.assert_allclose(today[name], values, atol=1e-5)
