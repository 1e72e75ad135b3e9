"""Our diagnostics and Pareto smoothing against ArviZ's."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from covreg_jax.inference import convergence, pareto

AXES = {"chain_axis": 0, "draw_axis": 1}


@pytest.mark.parametrize(("chains", "length"), [(4, 501), (2, 9), (3, 40), (1, 200)])
def test_ess_and_r_hat(chains, length):
    shocks = np.random.default_rng(length).standard_t(3, (5, chains, length))
    series = [lfilter([1], [1, -rho], x) for rho, x in zip((0, 0.9, -0.6, 0.99, 0.5), shocks)]  # noqa: B905
    series[4] = series[4].round() + np.arange(chains)[:, None]  # ties, and chains that disagree
    draws = np.stack(series, axis=2)
    for method, prob in (("bulk", None), ("mean", None), ("tail", (0.05, 0.95))):
        expected = array_stats.ess(draws, method=method, prob=prob, **AXES)
        np.testing.assert_allclose(convergence.ess(draws, method), expected, rtol=1e-8)
    if chains > 1:
        np.testing.assert_allclose(convergence.r_hat(draws), array_stats.rhat(draws, **AXES))


def test_undefined_draws_are_never_enough():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 2))
    assert convergence.draws_needed(draws) < 1
    draws[0, 0, 1] = np.nan
    assert convergence.draws_needed(draws) == np.inf


def test_a_tail_of_repeated_draws_is_not_trusted():
    logs, k = pareto.smoothed(np.repeat([[0.0, 1.0]], 50, axis=1))
    assert k.tolist() == [np.inf]
    np.testing.assert_allclose(logs[0, -1] - logs[0, 0], 1)
