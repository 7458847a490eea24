import pytest

from epitracr.errors import UsageError
from epitracr.study.plan import plan


def folder_of(top, *names):
    for name in names:
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).touch()
    return top


def test_names_and_folders_give_the_entities(tmp_path):
    folder_of(tmp_path, "run-2_task-rest_sub-01.h5", "sub-02/ses-b/task-motor_bold.MRD", "notes.txt", "._sub-03.h5")
    (tmp_path / "sub-02/loop").symlink_to(tmp_path)
    runs = plan([tmp_path, tmp_path / "run-2_task-rest_sub-01.h5"])
    assert [(run.folder / run.stem).as_posix() for run in runs] == [
        "sub-01/func/sub-01_task-rest_run-2_bold",
        "sub-02/ses-b/func/sub-02_ses-b_task-motor_bold",
    ]
    assert not any(run.fault for run in runs)


def test_the_most_specific_aid_serves_a_run(tmp_path):
    given = ["sub-01_noise.h5", "sub-01_run-2_noise.h5", "sub-01_run-1_reference.h5", "sub-02_noise.h5"]
    runs = plan([folder_of(tmp_path, "sub-01_run-1.h5", "sub-01_run-2.h5", *given)], task="rest")
    assert [{role: path.name for role, path in run.given.items()} for run in runs] == [
        {"noise": given[0], "reference": given[2]},
        {"noise": given[1]},
    ]


@pytest.mark.parametrize(("name", "gap", "encoding"), [("runs.tsv", "\t", "utf-8"), ("runs.csv", ";", "utf-8-sig")])
def test_a_table_maps_files_to_runs(tmp_path, name, gap, encoding):
    rows = ["File,Subject,Session,Task,Run,Noise", "raw/é 1.h5,sub-01,pre,rest,01,n.h5", "", "b.h5,02,n/a,,,"]
    (tmp_path / name).write_bytes("\r\n".join(rows).replace(",", gap).encode(encoding))
    first, second = plan([tmp_path / name], task="motor")
    assert (first.scan, first.given) == (tmp_path / "raw/é 1.h5", {"noise": tmp_path / "n.h5"})
    assert (first.stem, second.stem) == ("sub-01_ses-pre_task-rest_run-01_bold", "sub-02_task-motor_bold")


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (",rest,1", "no subject"),
        ("02,,1", "no task"),
        ("../up,rest,1", "only letters and digits in sub"),
        ("02,rest,one", "only digits in run"),
        ("a,REST,1", "2 scans would all become"),
    ],
)
def test_a_run_that_cannot_be_named_is_marked_and_the_rest_are_not(tmp_path, row, words):
    (tmp_path / "runs.csv").write_text(f"file,subject,task,run\na.h5,A,rest,1\nb.h5,{row}\nc.h5,03,rest,1")
    runs = plan([tmp_path / "runs.csv"])
    assert words in runs[1].fault
    assert not runs[2].fault


@pytest.mark.parametrize(
    ("text", "words"),
    [("", "must name the column file"), ("file,subjet", "subjet"), ("file\na,b", "Line 2"), ("file", "no runs")],
)
def test_a_malformed_table_is_refused(tmp_path, text, words):
    (tmp_path / "runs.csv").write_text(text)
    with pytest.raises(UsageError, match=words):
        plan([tmp_path / "runs.csv"])


@pytest.mark.parametrize(
    "text",
    [
        "file,subject,task,run,notes\nraw/a.h5,01,rest,1,moved a lot",
        "file,subject,task,run,\nraw/a.h5,01,rest,1,",
        "file,subject,task,run\nraw\\a.h5,01,rest,1.0",
        'Pilot study;;;\n\nFile;Participant ID;Task;Run\n# left out\n"raw/a.h5"; "sub-01";rest;1,0\n;;;',
    ],
)
def test_what_people_and_spreadsheets_add_to_a_table_changes_nothing(tmp_path, text):
    (tmp_path / "runs.csv").write_text(text)
    (run,) = plan([tmp_path / "runs.csv"])
    assert (run.scan, run.stem, run.fault) == (tmp_path / "raw/a.h5", "sub-01_task-rest_run-1_bold", "")


def test_each_kind_of_scan_has_its_folder(tmp_path):
    names = ["acq-a_dwi", "acq-a_sbref", "dir-PA_epi", "run-1", "run-1_sbref", "task-motor_dir-PA_epi", "epi"]
    runs = plan([folder_of(tmp_path, *(f"sub-01_{name}.dat" for name in names))], task="rest")
    assert [f"{run.folder.name}/{run.stem}" for run in runs if not run.fault] == [
        "dwi/sub-01_acq-a_dwi",
        "dwi/sub-01_acq-a_sbref",
        "fmap/sub-01_dir-PA_epi",
        "func/sub-01_task-rest_run-1_bold",
        "func/sub-01_task-rest_run-1_sbref",
        "fmap/sub-01_acq-motor_dir-PA_epi",
    ]
    assert "no direction" in runs[3].fault


def test_a_sequence_serves_the_scan_of_its_name_or_all_with_its_entities(tmp_path):
    names = ["sub-01_run-1.dat", "sub-01_run-2.dat", "sub-01_run-2.seq", "sub-01_sequence.seq", "other.seq"]
    runs = plan([folder_of(tmp_path, *names)], task="rest")
    assert [run.given["sequence"].name for run in runs] == ["sub-01_sequence.seq", "sub-01_run-2.seq"]
