import numpy as np
import pandas as pd
import pytest

import covreg_jax as cr


@pytest.fixture(scope="session")
def stations():
    return cr.datasets.colorado()[0].iloc[::4].reset_index(drop=True)


@pytest.fixture(scope="session")
def cells():
    return cr.datasets.colorado()[1].iloc[::700]


@pytest.fixture(scope="session")
def model():
    return cr.Model(
        "log(precip_mm) ~ elevation_m * slope",
        coords=["longitude", "latitude"],
        variance="~ elevation_m",
        kernel="~ elevation_m",
    )


@pytest.fixture(scope="session")
def fit(model, stations):
    return model.fit(stations, seed=1)


@pytest.fixture(scope="session")
def kriged(model, stations):
    """The mean and covariance of new observations given one draw, by NumPy's linear algebra."""

    def krige(params, new):
        both = model.bind(pd.concat([stations, new.assign(precip_mm=1.0)], ignore_index=True))
        whole, trend = np.asarray(both.covariance(params)), np.asarray(both.mean(params))
        n = len(stations)
        weights = np.linalg.solve(whole[:n, :n], whole[:n, n:]).T
        residual = np.log(stations["precip_mm"].to_numpy()) - trend[:n]
        return trend[n:] + weights @ residual, whole[n:, n:] - weights @ whole[:n, n:]

    return krige
