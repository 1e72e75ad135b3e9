"""Where near sites have unlike kernels, the order and the blocks adapt, and lose less."""

import jax
import numpy as np
import pandas as pd
import pytest

import covreg_jax as cr
from covreg_jax.solvers.vecchia.geometry import Metric, VecchiaGeometry, kernel_coordinates

ROWS = 900
MODEL = cr.Model("z ~ 1", coords=["x", "y"], kernel="~ w", kernel_form="range")
TRUTH = cr.Params(beta=[0.0], sigma2=1.0, tau2=0.01, psi=0.09 * np.eye(2), gamma=np.array([[0.7]]))
SOLVER = cr.Vecchia(5)


@pytest.fixture(scope="module")
def frame():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.random((ROWS, 2)), columns=["x", "y"])
    frame["w"] = random.normal(size=ROWS)
    return frame.assign(z=MODEL.simulate(frame, TRUTH))


def coordinates_of(frame, params=TRUTH):
    return kernel_coordinates(MODEL.structure, params, MODEL.bind(frame).sites)


def test_coordinates_follow_the_log_kernels_in_any_units(frame):
    steps = np.linalg.norm(np.diff(coordinates_of(frame), axis=0), axis=1)
    between_logs = np.sqrt(2) * 2 * 0.7 * np.abs(np.diff(frame["w"]))  # log Σ = log Ψ + 2γw·I
    np.testing.assert_allclose(steps, 0.08 * between_logs, atol=1e-12)
    metres = frame.assign(x=1e3 * frame["x"], y=1e3 * frame["y"])
    again = coordinates_of(metres, TRUTH.replace(psi=1e6 * TRUTH.psi))
    np.testing.assert_allclose(np.linalg.norm(np.diff(again, axis=0), axis=1), steps, atol=1e-12)


def test_gentle_or_undefined_kernels_have_none(frame):
    assert coordinates_of(frame.assign(w=frame["x"] / 2)) is None
    assert coordinates_of(frame, TRUTH.replace(gamma=np.array([[0.01]]))) is None
    assert coordinates_of(frame, TRUTH.replace(gamma=np.array([[1e3]]))) is None


def test_the_order_and_the_width_each_bring_the_density_nearer(frame):
    bound, coordinates = MODEL.bind(frame), coordinates_of(frame)
    exact = np.linalg.slogdet(bound.covariance(TRUTH))[1]
    metric = Metric.fitted(MODEL.structure, TRUTH, bound.sites)

    def divergence(coordinates):
        """Kullback and Leibler's, whose trace term vanishes for any product of conditionals."""
        geometry = VecchiaGeometry(SOLVER.neighbors, metric, kernel_axes=coordinates)
        system = SOLVER.prepare(MODEL.structure, bound.sites, bound.response, None, geometry)
        return (jax.jit(type(system).gram)(system, TRUTH, system.response[:, None])[0] - exact) / 2

    plain, wide, both = map(divergence, (None, 0 * coordinates, coordinates))
    assert 0 < both < 0.8 * wide and wide < 0.8 * plain


@pytest.mark.slow
def test_a_fit_finds_the_coordinates_and_says_so(frame):
    fit = MODEL.fit(frame, sampler="map", solver=SOLVER)
    assert any("follow the kernels too" in note for note in fit.notes)
    assert fit.mode.gamma.item() == pytest.approx(0.7, abs=0.15)
