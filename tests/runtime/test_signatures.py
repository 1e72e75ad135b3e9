"""A signature must differ wherever the traced program could, or else be withheld."""

import jax
import numpy as np
import pytest

import covreg_jax as cr
from covreg_jax.covariances import correlations
from covreg_jax.inference.evaluation import density, gradient
from covreg_jax.model.training import Training
from covreg_jax.runtime import cache, signatures
from covreg_jax.runtime.programs import Packing
from covreg_jax.runtime.signatures import signature

STATIONS = cr.datasets.colorado()[0][:30]
MODEL = cr.Model("precip_mm ~ slope", ["longitude", "latitude"], smoothness=0.5)


def of(model=MODEL, frame=STATIONS, program=density, solver="dense"):
    return signature(program, Packing.of(Training.learn(model, frame).problem(solver).posterior))


def test_it_follows_the_model_and_the_shapes_but_not_the_values():
    changes = [
        {},
        {"smoothness": 1.5},
        {"correlation": "gaussian", "smoothness": None},
        {"correlation": "rational_quadratic"},
        {"kernel": "~ slope"},
        {"kernel": "~ slope", "kernel_form": "range"},
        {"lonlat": True},
        {"family": "gamma"},
        {"family": "student_t"},
        {"formula": "precip_mm ~ 1"},
    ]
    found = [of(MODEL.replace(**change)) for change in changes]
    found += [of(program=gradient), of(frame=STATIONS[:20]), of(solver="vecchia")]
    assert None not in found and len(set(found)) == len(found)
    assert of(frame=STATIONS.assign(precip_mm=STATIONS["precip_mm"] + 1)) == of()


def test_a_user_s_code_has_none():
    cr.register_correlation("signed", lambda r: 1 / (1 + r**2))
    assert of(MODEL.replace(correlation="signed", smoothness=None)) is None
    assert of(program=lambda posterior, theta: theta) is None


def test_a_patched_or_edited_package_is_noticed(monkeypatch):
    before = of()
    monkeypatch.setattr(correlations, "_FAR_BEYOND", 11.0)
    assert of() not in (before, None)
    with monkeypatch.context() as patch:
        patch.setattr(correlations, "_matern", lambda r, nu: r)
        assert of() is None
    monkeypatch.setattr(signatures, "_FILES", signatures._FILES[1:])
    assert of() is None


@pytest.mark.parametrize("key", ["signed", None])
def test_a_program_is_traced_again_only_without_one(key, tmp_path):
    traces, preset = [], jax.config.jax_compilation_cache_dir

    def double(x):
        traces.append(x)
        return 2 * x

    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    try:
        for _ in range(3):
            program = cache.compiled(double, (np.ones(2),), {}, jax.devices()[:1], key)
            assert program(np.ones(2)).tolist() == [2, 2]
    finally:
        jax.config.update("jax_compilation_cache_dir", preset)
    assert len(traces) == (1 if key else 3)
