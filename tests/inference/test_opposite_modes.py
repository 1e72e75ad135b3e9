"""A rough covariate in variance and kernel gives a second mode, to which a plain start leads."""

import numpy as np
import pandas as pd
import pytest

import covreg_jax as cr

MODEL = cr.Model("z ~ 1", ["x", "y"], variance="~ w", kernel="~ w", kernel_form="isotropic")
ALPHA, SLOPE = 0.7, 0.4
TRUTH = cr.Params(
    beta=np.array([1.0]),
    sigma2=1.0,
    tau2=0.02,
    alpha=np.array([ALPHA]),
    gamma=np.array([[np.log(5), SLOPE]]),
)


def simulated(rows, solver):
    random = np.random.default_rng(0)
    x, y = random.uniform(0, np.sqrt(rows), (2, rows))
    frame = pd.DataFrame({"x": x, "y": y, "w": 1.5 * random.normal(size=rows)})
    return frame.assign(z=MODEL.simulate(frame, TRUTH, solver=solver))


@pytest.mark.parametrize("starts", [None, 3])
@pytest.mark.slow
def test_large_data_end_at_the_true_mode(starts):
    frame = simulated(10_000, cr.Vecchia(30))
    mode = MODEL.fit(frame, sampler=cr.MAP(starts=starts), solver=cr.Vecchia(7)).mode
    assert (mode.alpha[0], mode.gamma[0, 1]) == pytest.approx((ALPHA, SLOPE), abs=0.15)


@pytest.mark.slow
def test_a_selection_ends_at_the_true_mode():
    mode = cr.Select(MODEL).fit(simulated(300, cr.Dense())).best.mode
    assert (mode.alpha[0], mode.gamma[0, 1]) == pytest.approx((ALPHA, SLOPE), abs=0.2)
