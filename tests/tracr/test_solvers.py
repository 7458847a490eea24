"""The one-pass solver and the paper's alternating one."""

from dataclasses import replace

import numpy as np
import pytest

from epitracr.encoding.phase import difference
from epitracr.encoding.sense import Projection
from epitracr.tracr.one_pass import ReducedCost, refine, search
from epitracr.tracr.published import Misfit, SignalModel, alternate
from support.model import SAMPLINGS, noise, problem

every_sampling = pytest.mark.parametrize("sampling", SAMPLINGS[:5], ids=str)


def measured(case, level=0.003, seed=1):
    lines = case.lines()
    return lines + np.float32(level) * noise(np.random.default_rng(seed), *lines.shape)


def cost_of(case, lines):
    return ReducedCost.of(Projection(case.sense(1e-8), case.segments.fold(lines)))


def finite_differences(function, errors, step=1e-5):
    moves = step * np.eye(errors.size).reshape(-1, *errors.shape)
    return np.array([(function(errors + move) - function(errors - move)) / (2 * step) for move in moves])


@every_sampling
def test_the_cost_is_the_residual_of_the_best_image(sampling):
    case = problem(*sampling, width=6)
    lines, model, wrong = measured(case), SignalModel(case.sense()), case.errors / 2
    shape = case.segments.gather(case.image).shape
    units = np.eye(np.prod(shape), dtype=np.complex64).reshape(-1, *shape)
    matrix = np.stack([model.forward(unit, wrong).ravel() for unit in units], axis=1).astype(complex)
    residual = np.linalg.lstsq(matrix, lines.ravel(), rcond=None)[1][0]
    assert cost_of(case, lines).at(wrong) == pytest.approx(residual, rel=5e-3)


@every_sampling
def test_gradient_and_hessian_match_finite_differences(sampling):
    case = problem(*sampling)
    reduced, errors = (
        cost_of(case, measured(case)),
        case.errors + 0.2 * (-1) ** np.arange(len(case.errors))[:, None],
    )
    cost, gradient, hessian = reduced.derivatives(errors)
    assert cost == pytest.approx(reduced.at(errors))
    np.testing.assert_allclose(gradient, finite_differences(reduced.at, errors), atol=1e-5)
    np.testing.assert_allclose(hessian, finite_differences(lambda at: reduced.derivatives(at)[1], errors), atol=1e-5)


@every_sampling
def test_the_papers_misfit_and_gradient_match_the_direct_sum(sampling):
    case = problem(*sampling)
    lines, errors = measured(case), case.errors + 0.2
    misfit = Misfit.of(SignalModel(case.sense()), case.segments.gather(case.image), lines, case.errors / 2)

    def direct(at):
        return np.sum(np.abs(case.lines(at).astype(complex) - lines) ** 2)

    assert misfit.cost(errors) == pytest.approx(direct(errors), rel=1e-3)
    np.testing.assert_allclose(misfit.gradient(errors).ravel(), finite_differences(direct, errors, 1e-3), atol=0.01)


@pytest.mark.parametrize("sampling", [(24, 1, 1), (24, 2, 1), (24, 4, 1), (24, 1, 2)], ids=str)
def test_both_solvers_reach_the_same_optimum(sampling):
    case = problem(*sampling)
    lines, zero = measured(case), np.zeros_like(case.errors)
    one_pass = refine(cost_of(case, lines), zero).errors
    np.testing.assert_allclose(one_pass, case.errors, atol=0.01)
    masked = replace(case, maps=case.maps * (case.image != 0)[..., None]).sense()
    # With 4 shots the descent is so slow that rounding decides where, within 0.01, it counts as settled.
    np.testing.assert_allclose(alternate(masked, lines, zero).errors, one_pass, atol=0.015)


@pytest.mark.parametrize("sampling", SAMPLINGS, ids=str)
@pytest.mark.parametrize(("delay", "phase"), [(3.6, -2.96), (-2.2, 1.9), (0, np.pi)])
def test_the_search_finds_large_errors(sampling, delay, phase):
    case = problem(*sampling, delay=delay, phase=phase)
    found = search(cost_of(case, measured(case, 1e-4)), case.segments.reverse)
    assert np.abs(difference(found.errors, case.errors)).max() < 0.03


def test_a_warm_start_takes_fewer_steps_than_a_cold_one():
    case = problem(24, 2)
    lines = measured(case)
    reduced = cost_of(case, lines)
    cold, warm = np.zeros_like(case.errors), case.errors * 0.98
    assert refine(reduced, warm).steps < refine(reduced, cold).steps
    assert alternate(case.sense(), lines, warm).steps < alternate(case.sense(), lines, cold).steps


def test_the_stated_uncertainty_is_the_scatter_over_draws_of_noise():
    case = problem(24, 2)
    fits = [refine(cost_of(case, measured(case, 0.05, seed)), case.errors) for seed in range(60)]
    scatter = np.std([fit.errors[1:] for fit in fits], axis=0)
    np.testing.assert_allclose(np.mean([fit.deviation[1:] for fit in fits], axis=0), scatter, rtol=0.3)
