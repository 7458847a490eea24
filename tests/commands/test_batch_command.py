"""`epitracr batch` with real processes, a real scheduler and the real BIDS validator."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import nibabel
import pytest

from epitracr.errors import UsageError
from epitracr.quality.finished import open_finished
from epitracr.settings import Settings
from epitracr.study.plan import plan
from epitracr.study.tree import Tree, fingerprint
from support.files import COMMAND, command, save, validated
from support.results import read_json, read_table

psutil = pytest.importorskip("psutil", reason="comes with the dask extra")

OWN = Path("derivatives/epitracr")
REST = Path("sub-01/func/sub-01_task-rest_bold.nii.gz")
MOTOR = Path("sub-02/ses-b/func/sub-02_ses-b_task-motor_run-1_echo-2_bold.nii.gz")
ACCELERATED = {"acceleration": 2, "reference": {"lines": 16}, "coils": {"count": 8}, "slices": {"count": 2}}


def summary(tree):
    return {Path(row["file"]).name: row for row in read_table(tree / OWN / "summary.tsv")}


def until(found):
    deadline = time.monotonic() + 240
    while not (value := found()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def reconstructing(process):
    """Return the `epitracr recon` that a process has started, if there is one."""
    with suppress(psutil.Error):
        return next((child for child in psutil.Process(process.pid).children() if "recon" in child.cmdline()), None)


@contextmanager
def started(*arguments, **options):
    with subprocess.Popen(list(map(str, arguments)), start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture(scope="module")
def first_batch(tmp_path_factory):
    """A study of two good runs, among one whose process is killed, one cut short and one without a subject."""
    top = tmp_path_factory.mktemp("study")
    raw = top / "raw é"
    raw.mkdir()
    save(raw / "sub-00_task-killed.mrd")
    save(raw / "sub-01_task-rest.h5", parts=("images",), **ACCELERATED)
    save(raw / "sub-01_reference.h5", parts=("reference",), **ACCELERATED)
    save(raw / "sub-02_ses-b_task-motor_run-1.mrd", echoes=2, slices={"count": 3, "angles_deg": (10, 0, 5)})
    whole = (raw / "sub-00_task-killed.mrd").read_bytes()
    (raw / "sub-03_task-cut.mrd").write_bytes(whole[: len(whole) * 5 // 6])
    (raw / "nameless.mrd").write_bytes(whole)
    with started(*COMMAND, "batch", raw, "-o", top / "bids", "--jobs", 1) as process:
        until(lambda: reconstructing(process)).kill()
        assert process.wait(600) == 1
    return top


@pytest.fixture
def study(first_batch, tmp_path):
    """A copy of that study and its tree, elsewhere."""
    shutil.copytree(first_batch, tmp_path / "copy")
    return tmp_path / "copy/raw é", tmp_path / "copy/bids"


def test_bad_runs_never_stop_the_rest_and_stay_out_of_the_tree(study):
    _, tree = study
    rows = summary(tree)
    assert [row["status"] for row in rows.values()] == ["failed", "failed", "done", "done", "failed"]
    assert "killed by signal 9" in rows["sub-00_task-killed.mrd"]["message"]
    assert "no subject" in rows["nameless.mrd"]["message"]
    assert sorted(path.name for path in tree.glob("sub-*")) == ["sub-01", "sub-02"]
    assert nibabel.load(tree / MOTOR).shape == (32, 32, 3, 3)
    assert nibabel.load(tree / OWN / "failed/sub-03_task-cut_bold/sub-03_task-cut_bold.nii.gz").shape[3] >= 2
    good = rows["sub-01_task-rest.h5"]
    assert (good["images"], good["verdict"]) == ("6", "Good")
    assert (tree / OWN / good["report"]).is_file()
    assert len(list(open_finished(tree / MOTOR).items)) == 9
    assert not list(tree.rglob(".work*"))


def test_the_bids_validator_accepts_the_tree(study):
    assert sorted(validated(study[1])["tasks"]) == ["motor", "rest"]


def test_a_second_batch_redoes_only_what_changed_and_leaves_nothing_stale(study):
    raw, tree = study
    untouched = (tree / REST).stat()
    save(raw / "sub-02_ses-b_task-motor_run-1.mrd", repetitions=2)
    done = command("batch", *raw.glob("sub-0[12]*"), "-o", tree, text=True)
    assert done.returncode == 0, done.stderr
    assert "sub-01_task-rest_bold: done earlier" in done.stderr
    assert os.path.samestat(untouched, (tree / REST).stat())
    (series,) = (tree / MOTOR).parent.glob("*.nii.gz")
    assert nibabel.load(series).shape == (32, 32, 1, 2)


def test_other_settings_a_changed_aid_or_a_missing_output_call_for_a_new_run(study):
    raw, top = study
    (run,), tree = plan(raw.glob("sub-01*")), Tree(top, overwrite=False)
    digest = fingerprint(run, Settings())
    assert tree.finished(run, digest).status == "done"
    assert not Tree(top, overwrite=True).finished(run, digest)
    assert not tree.finished(run, fingerprint(run, Settings(output={"combine": "sense"})))
    os.utime(run.given["reference"], (0, 0))
    assert not tree.finished(run, fingerprint(run, Settings()))
    (top / REST).unlink()
    assert not tree.finished(run, digest)


def test_a_missing_input_or_a_strangers_file_destroys_nothing(study):
    raw, tree = study
    (raw / "sub-01_task-rest.h5").unlink()
    theirs = tree / "sub-00/func/sub-00_task-killed_bold.json"
    theirs.parent.mkdir(parents=True)
    theirs.write_text("{}")
    assert command("batch", raw / "sub-01_task-rest.h5", raw / "sub-00_task-killed.mrd", "-o", tree).returncode == 1
    rows = summary(tree)
    assert "earlier result" in rows["sub-01_task-rest.h5"]["message"]
    assert "--overwrite" in rows["sub-00_task-killed.mrd"]["message"]
    assert rows["sub-02_ses-b_task-motor_run-1.mrd"]["status"] == "done"
    assert (tree / REST).is_file()
    assert read_json(theirs) == {}


def test_a_tree_takes_one_batch_at_a_time_and_a_stopped_one_ends_its_runs(tmp_path):
    scan, tree = tmp_path / "sub-01_task-rest.mrd", tmp_path / "bids"
    save(scan)
    with started(*COMMAND, "batch", scan, "-o", tree) as process:
        child = until(lambda: reconstructing(process))
        child.suspend()
        with pytest.raises(UsageError, match="Another batch"), Tree(tree, overwrite=False).working():
            pass
        process.terminate()
        assert process.wait(240) != 0
        assert not child.is_running()
    assert not [*tree.glob("sub-*"), *tree.rglob(".work*")]


DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def dask_scheduler(folder, dask=DASK):
    """Give its process and its address."""
    pytest.importorskip("distributed")
    contact = folder / "scheduler.json"
    with started(*dask, "scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", contact) as process:
        until(lambda: contact.exists() and contact.read_text().endswith("}"))
        yield process, read_json(contact)["address"]


def test_nothing_is_lost_when_one_of_two_dask_workers_is_killed_mid_run(tmp_path):
    for repetitions in (2, 3):
        save(tmp_path / f"sub-{repetitions}_task-rest.mrd", repetitions=repetitions)
    tree = tmp_path / "bids"
    with dask_scheduler(tmp_path) as (scheduler, address), ExitStack() as stack:
        worker = [*DASK, "worker", address, *LOOPBACK, "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path]
        workers = [stack.enter_context(started(*worker)) for _ in range(2)]
        batch = stack.enter_context(started(*COMMAND, "batch", tmp_path, "-o", tree, "--scheduler", address))
        victim = until(lambda: next(filter(reconstructing, workers), None))
        os.killpg(victim.pid, signal.SIGKILL)
        assert batch.wait(600) == 0
        alive = [psutil.Process(process.pid) for process in (scheduler, *workers) if process is not victim]
        assert {socket.laddr.ip for process in alive for socket in process.net_connections()} == {"127.0.0.1"}
    assert [nibabel.load(path).shape[3] for path in sorted(tree.glob("sub-*/func/*.nii.gz"))] == [2, 3]
    assert [row["status"] for row in summary(tree).values()] == ["done", "done"]


def test_the_death_of_the_scheduler_gets_one_plain_message(tmp_path):
    save(scan := tmp_path / "sub-01_task-rest.mrd")
    with dask_scheduler(tmp_path) as (scheduler, address):
        arguments = [*COMMAND, "batch", scan, "-o", tmp_path / "bids", "--scheduler", address]
        with started(*arguments, stderr=subprocess.PIPE, text=True) as batch:
            assert "no workers" in batch.stderr.readline()
            until(lambda: list(tmp_path.rglob(".work-*")))
            scheduler.kill()
            (message,) = batch.communicate(timeout=240)[1].splitlines()
    assert (batch.returncode, message.startswith("Error: The Dask scheduler"), "is gone" in message) == (1, True, True)


def test_a_scheduler_without_epitracr_is_named(tmp_path):
    save(scan := tmp_path / "sub-01_task-rest.mrd")
    without = "import sys, runpy; sys.modules['epitracr'] = None; runpy.run_module('dask', run_name='__main__')"
    with dask_scheduler(tmp_path, [sys.executable, "-c", without]) as (_, address):
        done = command("batch", scan, "-o", tmp_path / "bids", "--scheduler", address, text=True)
    assert done.returncode == 1
    assert done.stderr == "Error: The Dask scheduler and every worker need epitracr too. Install it there.\n"
