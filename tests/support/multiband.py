"""Small multiband protocols whose slices each have their own ghost."""

from epitracr.simulate import Protocol

ERROR_LIMIT, MISS_LIMIT = 0.8, 0.03
"""Removing only the mean ghost of a group leaves an error of over 1.5%, and misses by 0.1 or more."""


def multiband(factor=3, groups=2, *, encoding=None, slices=None, errors=None, **fields):
    count = factor * groups
    return Protocol(
        **{
            "matrix": (48, 40),
            "repetitions": 2,
            "coils": {"count": 24},
            "slices": {"count": count, "gap_mm": 100 / count - 3, "interleaved": True, **(slices or {})},
            "multiband": {"factor": factor, "shift": 3, **(encoding or {})},
            "errors": {"delay_per_slice": 0.4 / count, "phase_per_slice": 0.9 / count, **(errors or {})},
            **fields,
        }
    )


def assert_separated(outcome, error=ERROR_LIMIT, miss=MISS_LIMIT):
    """Every slice came once and without complaint, with the right pixels and its own delay and phase."""
    assert not outcome.complaints, outcome.complaints
    assert outcome.complete, [result.key for result in outcome.results]
    assert {result.sampling.multiband for result in outcome.results} == {outcome.scan.protocol.multiband.factor}
    assert outcome.error < error, f"error {outcome.error:.2f}%"
    assert max(outcome.delay_miss, outcome.phase_miss) < miss, (outcome.delay_miss, outcome.phase_miss)
