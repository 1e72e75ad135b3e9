import numpy as np
import pytest
from scipy import special, stats

from covreg_jax.inference.pareto import smoothed

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_k_is_the_shape_of_a_known_tail_and_only_the_tail_changes(shape):
    raw = np.log(stats.genpareto(shape).ppf((np.arange(10_000) + 0.5) / 10_000))
    (logs,), (k,) = smoothed(raw[None])
    assert k == pytest.approx(shape, abs=0.03)
    assert special.logsumexp(logs) == pytest.approx(0, abs=1e-12)
    assert np.ptp((logs - raw)[:-300]) < 1e-12 < np.ptp((logs - raw)[-300:])


def test_rows_with_no_tail_stay_as_they_are_beside_one_that_is_smoothed():
    tied = np.r_[np.zeros(48), 1, 2]
    raw = np.array([np.zeros(50), tied, np.random.default_rng(0).normal(size=50)])
    logs, k = smoothed(raw)
    assert np.isinf(k).tolist() == [True, True, False]
    np.testing.assert_allclose(logs[:2], special.log_softmax(raw[:2], axis=1))
