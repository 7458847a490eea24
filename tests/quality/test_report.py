"""The verdict and the page, from images made by hand."""

import re
from dataclasses import replace

import numpy as np
import pytest

from epitracr.data.description import Diffusion, Limit
from epitracr.data.frame import FrameKey, Notice
from epitracr.data.result import SelfCheck, Separation
from epitracr.errors import InputError, UsageError
from epitracr.quality.figures import RunFigures
from epitracr.quality.record import RunRecord
from epitracr.quality.report import open_report, read_findings
from epitracr.quality.verdict import Grade, judge
from epitracr.settings import Settings
from support.results import DESCRIPTION, ESTIMATES, result

Y, X = np.mgrid[-24:24, -24:24]
DISC = (np.hypot(Y, X) < 11).astype(np.float32)


def picture(ghost=0.0, *, shifts=(24,), noise=0.005, seed=0, moved=0, signal=1.0):
    clean = signal * np.roll(DISC + ghost * sum(np.roll(DISC, shift, 0) for shift in shifts), moved, 0)
    return np.abs(clean + np.random.default_rng(seed).normal(scale=noise, size=DISC.shape)).astype(np.float32)


def image(n, slice_=0, contrast=0, *, before=0.3, fields=None, **options):
    fields = {"uncorrected": picture(before, seed=n), "head": {"field_of_view": (144, 144, 3)}, **(fields or {})}
    return result(n, slice_, contrast, pixels=picture(seed=n, **options), **fields)


def series(count=24, slice_=0, contrast=0, *, odd=None, **options):
    """`odd` gives some repetitions other options."""
    return [image(n, slice_, contrast, **{**options, **(odd or {}).get(n, {})}) for n in range(count)]


def checked(grade="good", **fields):
    return {"fields": {"check": SelfCheck(grade, 0.2, 0.3, **fields), "warnings": ("Aliased.",) * (grade != "good")}}


def multiband(g_factor=1.2, leakage=0.01):
    """Four slices at once. Outside the object, the maps hold what must not count."""
    maps = Separation(np.where(DISC, g_factor, 9.0), np.where(DISC, leakage, 0.5))
    reference = image(0, signal=3.0, moved=5, fields={"single_band": True})
    first, *later = series(23, fields={"sampling": {"multiband": 4}})[1:]
    return [reference, replace(first, separation=maps), *later]


def creeping(pixels):
    turns = np.exp(-2j * np.pi * np.fft.fftfreq(48)[:, None] * np.linspace(0, pixels, 12)[:, None, None])
    smooth = 1 / (1 + np.exp(np.hypot(Y, 1.3 * X) - 11))
    moved = np.abs(np.fft.ifft(np.fft.fft(smooth, axis=0) * turns, axis=1))
    return [result(n, pixels=one, head={"field_of_view": (144, 144, 3)}) for n, one in enumerate(moved)]


def figures(items, description=DESCRIPTION):
    run = RunRecord(complete=True)
    for item in items:
        run.add(item)
    return RunFigures(run, description)


def reasons(items, description=DESCRIPTION):
    return judge(figures(items, description), corrected=True)


def write(path, items, description=DESCRIPTION, settings=None):
    with open_report(path, description, settings or Settings()) as report:
        for item in items:
            report.add(item)
    return path.read_text(encoding="utf-8")


LOST = Notice("lost", "Lines are missing.", FrameKey(24, 0))
NO_RF = {"signal": 0.0, **checked(has_signal=False)}
SPIKE = {"noise": 0.5, **checked("check", spike=True)}
WEIGHTED = {"signal": 0.3, "fields": {"diffusion": Diffusion(1000.0, (1, 0, 0))}}
GOOD = {
    "multiband": multiband(1.9, 0.045),
    "hardly creeping": creeping(0.4),
    "diffusion": series(odd=dict.fromkeys(range(1, 24, 2), WEIGHTED)),
    "no background, but checked": series(3, ghost=0.9, **checked()),
    "clean": series(),
    "noisy": series(3, noise=0.15),
    "a slice beyond the head": [*series(3), *series(3, 1, signal=0.02, ghost=0.5)],
}
BAD = {
    "doubted": (
        series(odd={7: checked("check")}),
        Grade.CHECK,
        "1 of 24 images were doubted by the self-check, in volume 7",
    ),
    "one bad": (series(odd={7: checked("bad")}), Grade.CHECK, "failed the self-check, in volume 7"),
    "many bad": (series(odd=dict.fromkeys((7, 9), checked("bad"))), Grade.BAD, "volumes 7, 9"),
    "spike": (series(odd={2: SPIKE})[1:], Grade.CHECK, "spike in volume 1, slice 0."),
    "only noise": (series(**NO_RF), Grade.BAD, "nothing but noise"),
    "no RF in mid-run": (series(odd={5: NO_RF}), Grade.CHECK, "vanishes in mid-run, in volume 5"),
    "jerk": (series(40, odd={17: {"moved": 3}}), Grade.CHECK, "9.0 mm, at volumes 17, 18"),
    "step": (series(odd={n: {"moved": 1} for n in range(9, 24)}), Grade.CHECK, "3.0 mm, at volume 9"),
    "restless": (series(odd={n: {"moved": 1} for n in range(0, 24, 3)}), Grade.BAD, "jump"),
    "flash": (series(odd={23: {"signal": 1.1}}), Grade.CHECK, "(DVARS), at volume 23"),
    "early step": (series(odd={n: {"signal": 1.1} for n in range(4)}), Grade.CHECK, "(DVARS), at volume 4"),
    "creep": (creeping(1.0), Grade.CHECK, "creep by 1.0 pixels along phase encode"),
    "g-factor": (multiband(g_factor=2.1), Grade.CHECK, "2.10 (slice 0), above the limit of 2.00"),
    "leakage": (multiband(leakage=0.12), Grade.BAD, "12.0% (slice 0), above 10%"),
    "ghost": (series(ghost=0.08), Grade.CHECK, "above the limit"),
    "bright ghost": (series(ghost=0.4), Grade.BAD, "above 10%"),
    "ghost of 3 shots": (series(ghost=0.25, shifts=(16, -16)), Grade.BAD, "above 10%"),
    "ghost like the object": (series(ghost=0.9), Grade.CHECK, "too little background"),
    "one slice": ([*series(), *series(24, 1, ghost=0.2), *series(24, 2)], Grade.BAD, "worst slice"),
    "second echo": ([*series(), *series(24, 0, 1, ghost=0.2)], Grade.BAD, "Echo 2: "),
    "one frame": ([*series(), image(24, ghost=0.2)], Grade.CHECK, "in 1 of 25 images"),
    "another set": (
        [*series(2), *(result(n, 0, 0, 0, 1, pixels=picture(0.3)) for n in (0, 1))],
        Grade.BAD,
        "above 10%",
    ),
    "made worse": (series(ghost=0.035, before=0.0), Grade.CHECK, "stronger"),
    "unsteady": (series(noise=0.08), Grade.CHECK, "SFNR is 1"),
    "lost": ([*series(), LOST], Grade.CHECK, "missing: 1 of 25"),
    "silently lost": (series()[::2], Grade.BAD, "missing: 11 of 23"),
    "marked": ([result(pixels=picture(), warnings=("Fell back.",))], Grade.CHECK, "with a warning: 1 of 1"),
    "warned": ([*series(1), Notice("warning", "No noise.")], Grade.CHECK, "about the scan: 1"),
    "clipped": ([result(pixels=picture(), clipped=7)], Grade.CHECK, "uint16: 7"),
    "blank": ([result(pixels=0 * DISC)], Grade.CHECK, "too little background"),
    "no images": ([LOST], Grade.BAD, "no images"),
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


def test_a_jump_is_no_creep_and_no_ghost():
    (concern,) = (reason for reason in reasons(BAD["step"][0]) if reason.grade)
    assert "jump" in concern.text


@pytest.mark.parametrize(
    ("odd", "censor", "grade"),
    [
        ({0: {"signal": 1.6}, 1: {"signal": 1.2}, 2: {"signal": 1.05}}, [0, 1, 2], Grade.GOOD),
        ({0: NO_RF, 1: {"signal": 1.5}, 25: NO_RF}, [0, 1, 25], Grade.GOOD),
        ({0: SPIKE, 11: SPIKE}, [0, 11], Grade.CHECK),
    ],
    ids=["dummies", "no RF", "spikes"],
)
def test_volumes_that_are_left_out_spoil_no_figure(odd, censor, grade):
    found = figures(series(26, odd=odd))
    (echo,) = found.echoes
    assert (found.censored(), judge(found, corrected=True)[0].grade) == (censor, grade)
    assert echo.sfnr == pytest.approx(200, rel=0.06)
    assert echo.middle.mean.after[24, 24] == pytest.approx(1, abs=0.005)
    assert echo.middle.weisskoff.radius > 5
    assert echo.worst_frame.worst_ghost < 1


def test_the_single_band_reference_stays_out_of_the_time_series():
    found = figures(multiband())
    assert (found.run.images, found.first_repetition, found.censored()) == (22, 1, [])
    assert found.echoes[0].sfnr == pytest.approx(200, rel=0.04)


@pytest.mark.parametrize(("counter", "words"), [("repetition", "24, and 6 arrived"), ("slice", "24, and 1 arrived")])
def test_fewer_images_than_the_header_states_call_for_a_check(counter, words):
    stating = replace(DESCRIPTION, encodings=(replace(DESCRIPTION.encodings[0], limits={counter: Limit(0, 23, 0)}),))
    first = reasons(series(6), stating)[0]
    assert (first.grade, words in first.text) == (Grade.CHECK, True)


@pytest.mark.parametrize(("shots", "slices"), [(4, 1), (1, 4)])
def test_the_field_is_traced_in_order_of_time_through_shots_or_interleaved_slices(shots, slices):
    breath = np.sin(np.pi / 4 * np.arange(16)).reshape(4, slices, shots)
    items = [
        image(
            n,
            slice_,
            fields={
                "estimates": replace(ESTIMATES, field_hz=tuple(breath[n, turn] - breath[0, turn, 0])),
                "sampling": {"shots": shots, "start_tick": 800 * n + 200 * turn},
            },
        )
        for n in range(4)
        for turn, slice_ in enumerate((1, 3, 0, 2)[:slices])
    ]
    times, hertz = figures(items).echoes[0].field_trace()
    np.testing.assert_allclose(times, np.arange(16) / 4)
    np.testing.assert_allclose(hertz, breath.ravel(), atol=1e-6)


def test_the_page_shows_a_spike_the_volumes_to_censor_and_the_multiband_maps(tmp_path):
    items = multiband()
    items[5] = image(5, **SPIKE)
    items[6] = image(6, fields={"estimates": replace(ESTIMATES, field_hz=(1.0,))})
    items[7] = image(7, fields={"estimates": replace(ESTIMATES, field_hz=(4.0,))})
    page = write(tmp_path / "page.html", items)
    for words in ("first spike: volume 4", "<b>4</b>&nbsp;(spike)", "g-factor of the slices", "Reference of slice 0"):
        assert words in page
    for words in ("Leakage: the signal", "DVARS: the RMS", "self-check of each volume", "It spans 3.0 Hz"):
        assert words in page
    assert read_findings(tmp_path / "page.html").censor == [4]


def test_a_page_named_for_diffusion_gives_no_sfnr_and_does_not_show_that_as_good(tmp_path):
    page = write(tmp_path / "sub-01_dwi.html", series(odd={n: {"signal": 0.3} for n in range(1, 24, 2)}))
    findings = read_findings(tmp_path / "sub-01_dwi.html")
    assert (findings.verdict, findings.sfnr, findings.censor) == ("Good", None, [])
    assert "SFNR map" not in page
    assert set(re.findall('class="([A-Z]+)"><b>Not judged', page)) == {"UNJUDGED"}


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
