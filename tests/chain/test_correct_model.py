"""`correction.model`: terms beyond the paper's delay and phase."""

import pytest

from support.protocols import assert_same_images, small
from support.scans import run

FAULTS = {
    "lag": {"late_us": 12, "delay": 0},
    "x3": {"cubic_phase": 0.8},
    "y": {"ky_shift": 0.15},
}
SOURCES = {
    "own maps": {},
    "no navigators": {"navigators": {"count": 0}},
    "two shots": {"shots": 2},
    "reference": {"reference": {"lines": 32}},
    "accelerated": {"acceleration": 2, "reference": {"lines": 32}},
}
every_source = pytest.mark.parametrize("source", SOURCES)


def protocol_of(source, **errors):
    return small(matrix=(64, 64), coils={"count": 12, "noise": 0.0005}, errors=errors, **SOURCES[source])


@every_source
@pytest.mark.parametrize("term", FAULTS)
def test_a_term_that_the_data_hold_is_found_and_removed(term, source):
    auto, linear = (run(protocol_of(source, **FAULTS[term]), {"correction.model": name}) for name in ("auto", "linear"))
    clean = run(protocol_of(source), {"correction.model": "linear"})
    assert term in auto.results[0].estimates.terms
    assert linear.results[0].estimates.terms == ()
    assert auto.error < linear.error
    assert auto.error < 1.25 * clean.error


@pytest.mark.parametrize("delay", [-2.5, -1, 2])
def test_a_lag_is_found_whatever_other_delay_there_is(delay):
    assert run(protocol_of("own maps", late_us=8, delay=delay)).error < 0.3


@every_source
def test_without_such_faults_auto_gives_the_papers_model(source):
    protocol = small(**SOURCES[source])
    auto = run(protocol)
    assert auto.results[0].estimates.terms == ()
    assert_same_images(auto, run(protocol, {"correction.model": "linear"}), 3e-3)


@pytest.mark.parametrize(("model", "last"), [("nonlinear", "x4"), ("full", "x2y")])
def test_a_named_model_keeps_all_its_terms(model, last):
    outcome = run(small(), {"correction.model": model})
    assert outcome.results[0].estimates.terms[-1] == last
    assert outcome.error < 0.6
