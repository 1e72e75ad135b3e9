"""Non-detects from a file to a total, by the command."""

import numpy as np
import pandas as pd
import pytest

import covreg_jax as cr


@pytest.mark.usefixtures("quick_compilation")
def test_non_detects(covreg):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.random((32, 2)), columns=["x", "y"])
    z = np.exp(np.sin(9 * frame["x"]) + random.normal(0, 0.4, 32)).round(2)
    frame.assign(z=z.astype(str).where(z > 0.8, "<0.8")).to_csv("wells.csv", index=False)
    model = "--formula 'log(z) ~ 1' --coords x,y --censored true"
    covreg(f"fit wells.csv {model} --sampler map --out fit.nc")
    fit = cr.load("fit.nc")
    assert fit.data["z_censored"].sum() == (z <= 0.8).sum()

    total = covreg("predict fit.nc wells.csv --total --draws 40").table()
    assert total["response_mean"][0] == pytest.approx(z.sum(), rel=0.15)
    below = fit.data["z_censored"] == 1
    chance = 1 - fit.predict(frame, exceed=0.8, draws=20)["exceeds_0.8"]
    scored = fit.log_density(cr.read_table("wells.csv"), draws=20)
    np.testing.assert_allclose(np.exp(scored.to_numpy()[below]), chance.to_numpy()[below])
