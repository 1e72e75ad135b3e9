import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.stand_ins import lattice

import covreg_jax as cr

CENTRES = pd.DataFrame({"x": [2.0, 6.5, np.nan, 9.5], "y": [3.0, 7.0, 1.0, 0.5]})


def fine(centre, side, count):
    steps = ((np.arange(count) + 0.5) / count - 0.5) * side
    return lattice(x=centre.x + steps, y=centre.y + steps)


@pytest.mark.parametrize(("solver", "side"), [("fit", 1.5), ("fit", 5.0), ("vecchia_fit", 1.5)])
def test_a_block_is_the_exact_average_over_a_fine_grid(request, posterior, solver, side):
    with pytest.warns(cr.CovregWarning, match="No prediction in 1 row"):
        found = request.getfixturevalue(solver).predict(CENTRES, block=side, exceed=0.2)
    assert found.loc[2].isna().all()
    for centre in CENTRES.dropna().itertuples():
        means, covariance = posterior(fine(centre, side, 32))
        mean, sd, row = means.mean(), np.sqrt(covariance.mean()), found.loc[centre.Index]
        assert abs(row["mean"] - mean) < 0.05 * sd and row["sd"] == pytest.approx(sd, rel=0.02)
        assert row["exceeds_0.2"] == pytest.approx(stats.norm.sf(0.2, mean, sd), abs=0.02)


def test_a_tiny_block_is_the_surface_at_a_point(fit):
    rows = CENTRES.dropna()
    np.testing.assert_allclose(
        fit.predict(rows, block=1e-5), fit.predict(rows, nugget=False), atol=1e-4
    )
    with pytest.raises(cr.CovregError, match="block must be a positive length"):
        fit.predict(rows, block=0)
