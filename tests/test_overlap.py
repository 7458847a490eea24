from itertools import count
from threading import Event

import pytest

from epitracr.errors import InputError
from epitracr.overlap import read_ahead, write_behind


def test_reading_gives_every_item_and_then_the_error():
    def source():
        yield from range(100)
        raise InputError("cut short")

    got = []
    with pytest.raises(InputError, match="cut short"), read_ahead(source(), depth=3) as items:
        got.extend(items)
    assert got == list(range(100))


def test_reading_runs_ahead_but_no_further_than_its_depth():
    fetched, full = [], Event()

    def source():
        for number in count():
            fetched.append(number)
            if number == 3:
                full.set()
            yield number

    with read_ahead(source(), depth=3):
        assert full.wait(60)
    assert fetched == [0, 1, 2, 3]


def test_a_stalled_source_does_not_hold_up_the_end():
    release = Event()

    def source():
        yield 1
        release.wait()

    with read_ahead(source(), depth=3) as items:
        assert next(items) == 1
    release.set()


def write_all(write, items, *, then=None, **options):
    with write_behind(write, depth=3, **options) as put:
        for item in items:
            put(item)
        if then:
            raise then


@pytest.mark.parametrize("error", [InputError, KeyboardInterrupt])
def test_all_that_was_queued_is_written_whatever_ends_the_run(error):
    written = []
    with pytest.raises(error):
        write_all(written.append, range(100), then=error)
    assert written == list(range(100))


@pytest.mark.parametrize("items", [range(1), count()], ids=["on the last item", "in an endless run"])
def test_a_failure_to_write_reaches_the_caller(items):
    with pytest.raises(ZeroDivisionError):
        write_all(lambda number: 1 / number, items)


def test_an_interrupt_does_not_wait_for_a_stalled_pipe():
    release = Event()
    with pytest.raises(KeyboardInterrupt):
        write_all(lambda _: release.wait(), range(2), then=KeyboardInterrupt, patience=0.01)
    release.set()
