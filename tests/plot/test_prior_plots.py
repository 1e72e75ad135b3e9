import numpy as np
from support.stand_ins import observed, scattered

import covreg_jax as cr

FRAME = observed(scattered(64, x=(0, 9), y=(0, 9), w=(-1, 1)))
MODEL = cr.Model("z ~ 1", ["x", "y"], variance="~ w")


def test_the_spread_is_that_of_the_priors_draws():
    alpha = MODEL.sample_prior(FRAME, 500).alpha
    low, high = np.quantile(np.exp(alpha * FRAME["w"].to_numpy()), [0.05, 0.95], axis=1)
    np.testing.assert_allclose(cr.prior_spread(MODEL, FRAME)["variance"], high / low)


def test_the_figure_shows_that_shrinkage_pulls_toward_stationarity():
    figure = cr.plot.prior(MODEL, FRAME)
    figure.draw_without_rendering()
    plain, shrunk = (np.log(np.median(line.get_xdata())) for line in figure.axes[0].lines)
    assert 0 < shrunk < plain / 2
    assert [text.get_text() for text in figure.legends[0].texts][1] == "with shrink=0.25"


def test_simulations_stand_beside_the_data_and_differ():
    maps = [axes for axes in cr.plot.prior_simulations(MODEL, FRAME).axes if axes.get_title()]
    values = np.array([axes.collections[0].get_array() for axes in maps])
    np.testing.assert_allclose(values[0], FRAME["z"] - FRAME["z"].mean())
    assert np.linalg.matrix_rank(values) == len(maps) == 6
