"""A site's own gadgets."""

import re
import sys
from itertools import islice
from pathlib import Path

import ismrmrd
import numpy as np
import pytest

import epitracr
from epitracr.chain import site
from epitracr.chain.host import Host
from epitracr.chain.pipeline import corrected_lines, reconstruct
from epitracr.data.frame import Notice
from epitracr.data.messages import Lines
from epitracr.data.result import Result
from epitracr.errors import InputError, UsageError
from epitracr.formats.mrd.header import parse_header
from epitracr.formats.sinks import write_scan
from epitracr.formats.sources import read_images
from epitracr.settings import Settings
from support.files import command, small_scan
from support.scans import run

SCAN = small_scan(shots=2)
PLAIN = run(SCAN).results
NOTE = Notice("info", "A note.")


def until_fault(items):
    """Return what came before an InputError, and its text."""
    finished = []
    with pytest.raises(InputError) as caught:
        finished.extend(items)
    return finished, str(caught.value)


def repetitions(items):
    return [item.key.repetition for item in items if isinstance(item, Result)]


def doubled(frames):
    return (frame.with_data(2 * frame.data) for frame in frames)


def backwards(items):
    yield from reversed(list(items))


def test_the_page_of_the_docs_runs(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "gadgets.md").read_text()
    module, line = (re.search(rf"```{kind}\n(.*?)```", page, re.DOTALL)[1] for kind in ("python", "sh"))
    (tmp_path / "site_gadgets.py").write_text(module)
    write_scan(tmp_path / "scan.h5", SCAN.xml, SCAN.lines())
    done = command(*line.split()[1:], cwd=tmp_path)
    assert (done.returncode, b"Warning" in done.stderr) == (0, False), done.stderr
    images = list(read_images(tmp_path / "images.h5"))
    assert [image.meta["ImageComments"] for image in images] == [["Hamming"]] * 3
    ours, plain = (np.abs(np.fft.fft(image.pixels, axis=0)).sum(axis=1) for image in (images[0], PLAIN[0].image))
    assert ours[0] == pytest.approx(plain[0], rel=0.1)
    assert ours[12:20].sum() < 0.4 * plain[12:20].sum()


def test_a_gadget_sees_each_frame_once_with_its_raw_lines():
    seen = []

    def look(frames):
        for frame in frames:
            seen.append(frame)
            yield frame

    run(SCAN, host=Host(before=(look,)))
    assert [frame.key.repetition for frame in seen if isinstance(frame, epitracr.Frame)] == [0, 1, 2]
    first = seen[0]
    assert first.ky.tolist() == [*range(-16, 16, 2), *range(-15, 16, 2)]
    assert (first.shot.tolist(), first.reverse.tolist()) == ([0] * 16 + [1] * 16, [False, True] * 16)
    assert np.array_equal(first.data[:16], next(SCAN.lines()).data[-16:])


def test_changed_frames_reach_the_images_and_the_corrected_lines():
    twice = run(SCAN, host=Host(before=(doubled, doubled))).results
    assert twice[0].image.pixels == pytest.approx(4 * PLAIN[0].image.pixels, abs=1e-2)
    chains = (
        corrected_lines(parse_header(SCAN.xml), SCAN.lines(), Settings(), host=host)
        for host in (Host(), Host(before=(doubled,)))
    )
    plain, changed = (next(item.data for item in chain if isinstance(item, Lines)) for chain in chains)
    assert np.linalg.norm(changed) == pytest.approx(2 * np.linalg.norm(plain), rel=1e-3)


@pytest.mark.parametrize("place", ["before", "after"])
@pytest.mark.parametrize(
    ("gadget", "expected"),
    [(backwards, [2, 1, 0]), (lambda items: islice(items, 0, None, 2), [0, 2]), (lambda items: islice(items, 1), [0])],
)
def test_a_gadget_may_reorder_drop_and_end_early(place, gadget, expected):
    assert repetitions(run(SCAN, host=Host(**{place: (gadget,)})).results) == expected


def test_images_keep_their_own_figures_even_if_they_are_held_back_and_made_anew():
    def cropped(images):
        for image in images:
            crop = ismrmrd.Image.from_array(image.data[0, 0, :8].astype(np.int16), transpose=False)
            crop.repetition, crop.meta = image.repetition, {"Rows": 8, "Words": ["a", "b"]}
            yield crop

    for result, plain in zip(site.after(iter(PLAIN), [backwards, cropped]), PLAIN[::-1], strict=True):
        assert (result.key, result.estimates) == (plain.key, plain.estimates)
        assert (result.image.pixels.shape, result.image.pixels.dtype) == ((8, 32), np.int16)
        assert result.image.meta == {"Rows": ["8"], "Words": ["a", "b"]}


def test_an_image_that_is_only_passed_on_stays_the_same():
    for result, plain in zip(site.after(iter(PLAIN), [iter]), PLAIN, strict=True):
        assert result.image.head.tobytes() == plain.image.head.tobytes()
        assert np.array_equal(result.image.pixels, plain.image.pixels)
        assert result.image.meta == plain.image.meta


def test_notices_pass_round_a_gadget_in_order():
    passed = list(site.after(iter([NOTE, PLAIN[0], NOTE, PLAIN[1], NOTE]), [iter]))
    assert [type(item) for item in passed] == [Notice, Result, Notice, Result, Notice]
    assert list(site.after(iter([PLAIN[0], NOTE]), [lambda _: ()])) == [NOTE]


@pytest.mark.parametrize("place", ["before", "after"])
@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (lambda item: 1 / 0, r"failed with ZeroDivisionError: division by zero \(test_site.py, line \d+\)"),
        (lambda item: sys.exit(), "failed with SystemExit"),
        (lambda item: item.data, "yielded an object of type ndarray"),
        (lambda item: None, "yielded None"),
    ],
)
def test_a_gadget_that_fails_is_named_and_finished_images_are_kept(place, second, cause):
    def faulty(items):
        yield next(items)
        yield second(next(items))

    host = Host(**{place: (iter, faulty, iter)})
    finished, text = until_fault(reconstruct(parse_header(SCAN.xml), SCAN.lines(), Settings(), host=host))
    assert repetitions(finished) == [0]
    assert re.match(rf"The gadget \S+faulty {cause}", text)


@pytest.mark.parametrize(
    ("gadget", "cause"),
    [
        (lambda images: None, "must be a generator"),
        (lambda images: [ismrmrd.Image()], "before it had read one"),
        (
            lambda images: (ismrmrd.Image.from_array(np.ones((2, 4, 4)), transpose=False) for _ in images),
            "(1, 2, 4, 4)",
        ),
    ],
)
def test_what_is_no_image_of_a_slice_is_refused(gadget, cause):
    assert cause in until_fault(site.after(iter(PLAIN), [gadget]))[1]


def test_a_fault_upstream_is_not_the_gadgets_and_lets_it_finish():
    def cut_short():
        yield from PLAIN[:2]
        raise InputError("The file is cut short.")

    def needs_three(images):
        yield list(images)[2]

    finished, text = until_fault(site.after(cut_short(), [backwards]))
    assert (repetitions(finished), text) == ([1, 0], "The file is cut short.")
    assert until_fault(site.after(cut_short(), [needs_three]))[1] == "The file is cut short."
    with pytest.raises(ZeroDivisionError):
        list(site.after((1 / 0 for _ in PLAIN), [backwards]))


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("json", "Write MODULE:NAME"),
        ("broken_gadgets.py:run", "Write MODULE:NAME"),
        ("absent_gadgets:run", "No module named 'absent_gadgets'. Install its module"),
        ("json:run", "has no attribute 'run'"),
        ("math:pi", "is an object of type float"),
        ("broken_gadgets:run", r"'absent' \(broken_gadgets.py, line 1\). Check"),
    ],
)
def test_a_wrong_name_is_refused(name, cause, tmp_path, monkeypatch):
    (tmp_path / "broken_gadgets.py").write_text("import absent")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    with pytest.raises(UsageError, match=cause):
        site.check_gadgets(Host(after=(name,)))
