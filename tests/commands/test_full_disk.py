"""On a full disk the finished volumes stay in a valid file, and only true words are said."""

import nibabel
import numpy as np
import pytest

from support.disk import disk_full_at
from support.files import command, save
from support.results import read_json, read_table
from support.scans import run

ROOM = 60_000


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    """A scan whose 30 volumes take twice the room, and those volumes."""
    path = tmp_path_factory.mktemp("raw") / "sub-01_task-rest.h5"
    return path, run(save(path, repetitions=30)).series()


@pytest.mark.parametrize("name", ["run.nii", "run.nii.gz"])
def test_a_series_keeps_the_volumes_that_fit_and_a_report_is_whole_or_absent(raw, tmp_path, name):
    (tmp_path / name).write_bytes(b"an earlier result")
    with disk_full_at(ROOM):
        done = command("recon", raw[0], "-o", name, "--overwrite", "--report", "run.html", cwd=tmp_path, text=True)
    assert (done.returncode, f"are kept in {name}" in done.stderr, "Make room" in done.stderr) == (1, True, True)
    volumes = nibabel.load(tmp_path / name).get_fdata()[:, :, 0].T
    assert len(volumes) == len(read_table(tmp_path / "run.tsv")) >= 10
    np.testing.assert_allclose(volumes, raw[1][: len(volumes)], atol=1e-4)
    assert not read_json(tmp_path / "run.json")["EPITrACR"]["Complete"]
    assert {path.name for path in tmp_path.iterdir()} == {name, "run.json", "run.tsv"}


def test_a_batch_still_writes_its_summary(raw, tmp_path):
    with disk_full_at(ROOM):
        assert command("batch", raw[0], "-o", tmp_path).returncode == 1
    (row,) = read_table(tmp_path / "derivatives/epitracr/summary.tsv")
    assert (row["status"], "Make room" in row["message"], list(tmp_path.glob("sub-*"))) == ("failed", True, [])
