import pytest

from epitracr.chain.partial_volume import without_partial_volume
from epitracr.data.frame import FrameKey, Notice
from epitracr.errors import InputError
from support.files import small_scan
from support.results import result
from support.scans import run

WHOLE = [result(repetition, slice_) for repetition in range(2) for slice_ in range(2)]
LOST = Notice("lost", "Gone.", FrameKey(2, 1))


@pytest.mark.parametrize("last", [[result(2, 0)], [result(2, 0), LOST], [LOST]])
def test_a_last_volume_that_lacks_an_image_goes_with_its_losses(last):
    *kept, notice = without_partial_volume([*WHOLE, *last])
    assert kept == WHOLE
    assert notice.level == "info"
    assert "repetition 2" in notice.text


@pytest.mark.parametrize(
    "items",
    [
        WHOLE,
        [result(0, 0), Notice("lost", "Gone.", FrameKey(0, 1))],
        [*WHOLE, result(2, 0), LOST, result(3, 0), result(3, 1)],
        [result(0, 0, 1, single_band=True), *WHOLE],
        sorted(WHOLE, key=lambda item: item.key.slice),
    ],
    ids=["whole", "the only volume", "a loss before the last", "a reference with more echoes", "slices outermost"],
)
def test_nothing_else_is_dropped(items):
    passed = list(without_partial_volume(items))
    assert sorted(map(id, passed)) == sorted(map(id, items))


def test_a_whole_volume_is_kept_when_the_input_fails_after_it():
    def cut():
        yield from WHOLE
        raise InputError("Cut.")

    passed = []
    with pytest.raises(InputError, match="Cut"):
        passed.extend(without_partial_volume(cut()))
    assert passed == WHOLE


def test_the_setting_reaches_the_chain():
    scan = small_scan(slices={"count": 2})
    *frames, last = scan.lines()
    done = run(scan, {"output.partial_volume": "drop"}, lines=[*frames, last[:-4]])
    assert [item.key.repetition for item in done.results] == [0, 0, 1, 1]
    assert "lost" not in [notice.level for notice in done.notices]
