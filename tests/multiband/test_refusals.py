"""A collapsed slice never goes out."""

import numpy as np
import pytest

from epitracr.chain.pipeline import corrected_lines, reconstruct
from epitracr.configuration import load_settings
from epitracr.data.result import Result
from epitracr.errors import InputError
from epitracr.formats.mrd.header import parse_header
from epitracr.simulate import simulate
from support.multiband import multiband
from support.protocols import small
from support.scans import run


def refusal(scan, lines=None, overrides=None, chain=reconstruct):
    """Return the message, having made sure that nothing but a single-band reference came before it."""
    items = []
    with pytest.raises(InputError) as raised:
        items.extend(chain(parse_header(scan.xml), lines or scan.lines(), load_settings(None, overrides)))
    assert all(item.single_band for item in items if isinstance(item, Result))
    return str(raised.value)


@pytest.mark.parametrize(("factor", "repetitions"), [(2, 1), (3, 3)])
@pytest.mark.parametrize("layout", ["product", "header"])
def test_without_a_reference(layout, factor, repetitions):
    scan = simulate(multiband(factor, repetitions=repetitions, encoding={"layout": layout, "single_band": False}))
    assert "simultaneous multi-slice" in refusal(scan)


def test_with_the_reference_of_another_scan():
    scan = simulate(multiband())
    other = simulate(multiband(coils={"count": 24, "order": np.random.default_rng(0).permutation(24).tolist()}))
    assert "no encoding" in refusal(scan, list(other.lines())[:6] + list(scan.lines())[6:])


def test_with_fewer_coils_than_slices():
    assert "coil" in refusal(simulate(multiband(4, coils={"count": 2})))


@pytest.mark.parametrize("method", ["page", "tracr-paper"])
def test_by_a_method_that_cannot_separate_slices(method):
    assert f"{method} cannot separate" in refusal(simulate(multiband()), overrides={"correction.method": method})


def test_by_the_target_that_returns_lines():
    assert "`reconstruct`" in refusal(simulate(multiband()), chain=corrected_lines)


def test_a_wrong_shift_in_the_settings_is_not_obeyed_in_silence():
    assert "multiband settings" in refusal(simulate(multiband()), overrides={"multiband.shift": 2})


@pytest.mark.parametrize("fields", [{}, {"shots": 2}, {"errors": {"delay": 2, "phase": 2}}], ids=str)
def test_single_slices_of_a_scan_that_was_cut_short_are_not_taken_for_collapsed(fields):
    scan = simulate(small(slices={"count": 4, "shots_interleaved": False}, coils={"count": 16}, **fields))
    lines = [block for block in scan.lines() if block.head["idx"]["slice"][0] < 2]
    outcome = run(scan, lines=lines)
    assert len(outcome.results) == 2
    assert outcome.error < 0.6
