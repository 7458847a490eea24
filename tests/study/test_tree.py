"""A session with every kind of scan, through `epitracr batch`."""

import json
from concurrent.futures import ThreadPoolExecutor

import nibabel
import numpy as np
import pytest

from epitracr.study import pool
from epitracr.study.field_maps import links
from support.files import command, save, validated
from support.results import read_json, read_table

MULTIBAND = {"slices": {"count": 4, "gap_mm": 20}, "multiband": {"factor": 2}, "coils": {"count": 16}}


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    top = tmp_path_factory.mktemp("session")
    (top / "own.py").write_text("def halve(images):\n    for i in images:\n        i.data[:] = 0.5j\n        yield i\n")
    save(top / "sub-01_ses-a_task-rest.h5", **MULTIBAND)
    save(top / "sub-01_ses-a_dir-PA_epi.h5", phase_encoding={"blip": -1}, **MULTIBAND)
    save(top / "sub-01_ses-a_task-motor.h5", diffusion={"b_values": (0, 1000, 1000)})
    save(top / "sub-01_ses-a_task-lost.h5", **MULTIBAND | {"multiband": {"factor": 2, "single_band": False}})
    options = ["--set", "output.dtype=complex64", "--after", "own:halve"]
    assert command("batch", top, "-o", top / "bids", *options, cwd=top).returncode == 1
    return top / "bids/sub-01/ses-a"


def test_each_scan_lies_where_bids_wants_it_and_no_collapsed_one_enters(session):
    found = [path.relative_to(session).as_posix().replace("sub-01_ses-a_", "") for path in session.glob("*/*mag*.gz")]
    assert sorted(found) == [
        "dwi/part-mag_dwi.nii.gz",
        "fmap/dir-PA_part-mag_epi.nii.gz",
        "func/task-rest_part-mag_bold.nii.gz",
        "func/task-rest_part-mag_sbref.nii.gz",
    ]
    assert (session / "dwi/sub-01_ses-a_part-mag_dwi.bval").read_text() == "0 1000 1000\n"
    rows = read_table(session.parents[1] / "derivatives/epitracr/summary.tsv")
    assert ["simultaneous multi-slice" in row["message"] for row in rows if row["status"] == "failed"] == [True]


def test_complex_images_of_a_sites_gadget_become_magnitude_and_phase(session):
    for part, value in (("mag", 0.5), ("phase", np.pi / 2)):
        pixels = np.asarray(nibabel.load(session / f"func/sub-01_ses-a_task-rest_part-{part}_bold.nii.gz").dataobj)
        assert pixels.dtype == np.float32
        np.testing.assert_allclose(pixels, value, rtol=1e-6)


def test_a_reversed_blip_scan_names_its_runs(session):
    linked = read_json(session / "fmap/sub-01_ses-a_dir-PA_part-mag_epi.json")["IntendedFor"]
    assert [link.rpartition("_")[2] for link in linked] == ["bold.nii.gz", "sbref.nii.gz", "dwi.nii.gz"]
    assert all((session.parent / link).is_file() for link in linked)


def test_the_validator_accepts_it(session):
    assert validated(session.parents[1])["tasks"] == ["rest"]


@pytest.mark.parametrize(
    ("scans", "served"),
    [
        ({"dir-PA": "j-"}, [["a_run-1", "a_run-2"]]),
        ({"dir-PA": "j-", "dir-AP": "j"}, [["a_run-1", "a_run-2", "b"]] * 2),
        ({"acq-b_dir-AP": "j", "acq-a_dir-AP": "j"}, [[], ["b"]]),
        ({"dir-PA_run-1": "j-", "dir-PA_run-2": "j-"}, [["a_run-1"], ["a_run-2"]]),
        ({"dir-PA": ""}, [[]]),
    ],
)
def test_a_scan_serves_the_runs_that_its_name_singles_out_if_the_blips_pair_up(tmp_path, scans, served):
    runs = {"func/sub-01_task-a_run-1_bold": "j", "func/sub-01_task-a_run-2_bold": "j", "func/sub-01_task-b_bold": "j-"}
    for name, direction in (runs | {f"fmap/sub-01_{name}_epi": value for name, value in scans.items()}).items():
        (path := tmp_path / f"sub-01/{name}.json").parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps({"PhaseEncodingDirection": direction, "EPITrACR": {}}))
    found = [fields["IntendedFor"] for _, fields in links(tmp_path)]
    assert found == [[f"func/sub-01_task-{name}_bold.nii.gz" for name in names] for names in served]


@pytest.mark.parametrize(
    ("jobs", "workers", "due", "at_once", "each"), [(None, None, 20, 8, 1), (None, None, 2, 8, 4), (2, None, 9, 2, 4)]
)
def test_the_runs_share_the_cores(monkeypatch, jobs, workers, due, at_once, each):
    sizes = []
    monkeypatch.setattr(pool, "usable_cores", lambda: 8)
    monkeypatch.setattr(pool, "ThreadPoolExecutor", lambda size: sizes.append(size) or ThreadPoolExecutor(size))
    with pool.local_pool(jobs, workers) as local, pool.local_pool(None, 4):
        assert (sizes, local.cores_for_each(due)) == ([at_once, 2], each)
