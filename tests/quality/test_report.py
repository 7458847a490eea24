"""The verdict and the page, from images made by hand."""

import re
from dataclasses import replace

import numpy as np
import pytest

from epitracr.data.frame import FrameKey, Notice
from epitracr.errors import InputError, UsageError
from epitracr.quality.record import RunRecord
from epitracr.quality.report import open_report, read_findings
from epitracr.quality.verdict import Echo, Grade, judge
from epitracr.settings import Settings
from support.results import DESCRIPTION, result

Y, X = np.mgrid[-24:24, -24:24]
DISC = (np.hypot(Y, X) < 11).astype(np.float32)


def picture(ghost=0.0, *, shifts=(24,), noise=0.005, seed=0, moved=0, signal=1.0):
    clean = signal * np.roll(DISC + ghost * sum(np.roll(DISC, shift, 0) for shift in shifts), moved, 0)
    return np.abs(clean + np.random.default_rng(seed).normal(scale=noise, size=DISC.shape)).astype(np.float32)


def series(count=24, slice_=0, contrast=0, before=0.3, **options):
    return [
        result(n, slice_, contrast, pixels=picture(seed=n, **options), uncorrected=picture(before, seed=n))
        for n in range(count)
    ]


def reasons(items, corrected=True):
    run = RunRecord(complete=True)
    for item in items:
        run.add(item)
    return judge(run, [Echo(slices) for slices in run.echoes.values()], corrected=corrected)


def write(path, items, description=DESCRIPTION, settings=None):
    with open_report(path, description, settings or Settings()) as report:
        for item in items:
            report.add(item)
    return path.read_text(encoding="utf-8")


LOST = Notice("lost", "Lines are missing.", FrameKey(24, 0))
GOOD = {
    "clean": series(),
    "noisy": series(3, noise=0.15),
    "moving": [result(n, pixels=picture(moved=n)) for n in range(4)],
    "a slice beyond the head": [*series(3), *series(3, 1, signal=0.02, ghost=0.5)],
}
BAD = {
    "ghost": (series(ghost=0.08), Grade.CHECK, "above the limit"),
    "bright ghost": (series(ghost=0.4), Grade.REJECT, "above 10%"),
    "ghost of 3 shots": (series(ghost=0.25, shifts=(16, -16)), Grade.REJECT, "above 10%"),
    "ghost like the object": (series(ghost=0.9), Grade.CHECK, "too little background"),
    "one slice": ([*series(), *series(24, 1, ghost=0.2), *series(24, 2)], Grade.REJECT, "worst slice"),
    "second echo": ([*series(), *series(24, 0, 1, ghost=0.2)], Grade.REJECT, "Echo 2: "),
    "one frame": ([*series(), result(24, pixels=picture(0.2))], Grade.CHECK, "in 1 of 25 images"),
    "another set": (
        [*series(2), *(result(n, 0, 0, 0, 1, pixels=picture(0.3)) for n in (0, 1))],
        Grade.REJECT,
        "above 10%",
    ),
    "made worse": (series(ghost=0.035, before=0.0), Grade.CHECK, "stronger"),
    "unsteady": (series(noise=0.08), Grade.CHECK, "SFNR is 1"),
    "lost": ([*series(), LOST], Grade.CHECK, "missing: 1 of 25"),
    "silently lost": (series()[::2], Grade.REJECT, "missing: 11 of 23"),
    "marked": ([result(pixels=picture(), warnings=("Fell back.",))], Grade.CHECK, "with a warning: 1 of 1"),
    "warned": ([*series(1), Notice("warning", "No noise.")], Grade.CHECK, "about the scan: 1"),
    "clipped": ([result(pixels=picture(), clipped=7)], Grade.CHECK, "uint16: 7"),
    "blank": ([result(pixels=0 * DISC)], Grade.CHECK, "too little background"),
    "no images": ([LOST], Grade.REJECT, "no images"),
}


@pytest.mark.parametrize("case", GOOD)
def test_a_sound_run_is_good(case):
    assert reasons(GOOD[case])[0].grade == Grade.GOOD


@pytest.mark.parametrize("case", BAD)
def test_each_fault_decides_the_verdict_and_is_named(case):
    items, grade, words = BAD[case]
    found = reasons(items)
    assert found[0].grade == grade
    assert any(words in reason.text for reason in found if reason.grade == grade), found


def test_a_short_run_is_not_judged_on_sfnr():
    (reason,) = (reason for reason in reasons(series(19, noise=0.08)) if "SFNR" in reason.text)
    assert "too short" in reason.text
    assert not reason.judged


def test_the_page_is_whole_in_itself_with_the_verdict_first(tmp_path):
    settings = Settings.model_validate({"correction": {"method": "navigator"}})
    page = write(tmp_path / "page.html", [*series(), *series(24, 1)], settings=settings)
    assert re.sub("<[^>]*>", "", page.partition("<body>")[2]).split()[:2] == ["Verdict:", "Good"]
    assert all(source.startswith("data:image/png;base64,") for source in re.findall('(?:src|href)="([^"]*)"', page))
    shown = " ".join(re.findall('alt="([^"]*)"', page))
    for state in ("Before", "After"):
        assert f"{state}, full scale" in shown
        assert f"{state}, windowed to 20%" in shown
    for words in ("strongest ghost", "Delays", "Phases", "SFNR map", "Weisskoff plot", "Radius of decorrelation"):
        assert words in shown
    assert "correction.method<td><mark>navigator" in page
    findings = read_findings(tmp_path / "page.html")
    assert (findings.verdict, findings.images, findings.version) == ("Good", 48, 1)
    assert findings.sfnr == pytest.approx(200, rel=0.04)


def test_header_text_stays_text_and_the_measurement_id_stays_out(tmp_path):
    hostile = '"><script>alert(1)</script>{{ 7 * 7 }}'
    description = replace(DESCRIPTION, protocol_name=hostile, vendor=hostile, measurement_id="patient4711")
    page = write(tmp_path / "page.html", [result(pixels=0 * DISC), Notice("warning", hostile)], description)
    assert "<script" not in page
    assert page.count("&lt;script&gt;alert(1)&lt;/script&gt;{{ 7 * 7 }}") == 3
    assert "patient4711" not in page


def test_a_run_that_ends_in_an_error_is_reported_as_such_and_the_page_is_kept(tmp_path):
    path = tmp_path / "page.html"
    with pytest.raises(InputError, match="differs in size"):
        write(path, [*series(1), result(1)])
    assert "stopped early" in read_findings(path).concerns[0]
    with pytest.raises(UsageError, match="--overwrite"):
        write(path, series(1))
