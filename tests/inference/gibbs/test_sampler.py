import contextlib

import numpy as np
import pandas as pd
import pytest

import covreg_jax as cr
from covreg_jax.runtime.scheduler import run

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")

MODEL = cr.Model("z ~ w", ["x", "y"], smoothness=1.5)
SHORT = {"draws": 150, "warmup": 150, "chains": 2}


@pytest.fixture(scope="module")
def frame():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.uniform(-2, 2, (30, 3)), columns=["x", "y", "w"])
    return frame.assign(
        z=np.sin(2 * frame.x) + np.cos(frame.y) + frame.w + random.normal(0, 0.3, 30)
    )


def fit(frame, seed=0, model=MODEL, **options):
    return model.fit(frame, seed=seed, sampler=cr.Gibbs(**SHORT | options))


def importance_sample(frame, count=30_000):
    """Posterior means of log σ², log τ² and the slope under automatic priors, in plain NumPy."""
    prior = MODEL.sample_prior(frame, count, seed=1)
    design, z = np.column_stack([np.ones(30), frame.w - frame.w.mean()]), frame.z.to_numpy()
    beta_variance = (10 * z.std()) ** 2 / np.array([1, frame.w.var(ddof=0)])
    weights, values = [], []
    for part in np.array_split(np.arange(count), 60):
        draws = prior.select(part)
        white = np.linalg.solve(np.linalg.cholesky(draws.psi), frame[["x", "y"]].to_numpy().T)
        r = np.hypot(*np.swapaxes(white[..., None] - white[..., None, :], 0, 1))
        matrix = draws.sigma2[:, None, None] * (1 + r) * np.exp(-r)
        matrix += draws.tau2[:, None, None] * np.eye(30) + (design * beta_variance) @ design.T
        solved = np.linalg.solve(matrix, z - z.mean())
        weights.append(-(np.linalg.slogdet(matrix)[1] + solved @ (z - z.mean())) / 2)
        slope = beta_variance[1] * solved @ design[:, 1]
        values.append(np.column_stack([np.log(draws.sigma2), np.log(draws.tau2), slope]))
    weights = np.exp(np.concatenate(weights) - np.max(weights))
    return np.average(np.vstack(values), axis=0, weights=weights)


@pytest.mark.slow
def test_the_posterior_under_automatic_priors_is_that_of_importance_sampling(frame):
    found = fit(frame, draws=4000, warmup=1000)
    draws = found.posterior
    values = np.stack([np.log(draws.sigma2), np.log(draws.tau2), draws.beta[..., 1]]).reshape(3, -1)
    np.testing.assert_array_less(
        np.abs(values.mean(axis=1) - importance_sample(frame)), 0.25 * values.std(axis=1)
    )
    assert 0.2 < found.statistics["psi_acceptance"] < 0.4
    assert found.statistics["share_of_variance_walks"] == 0
    assert not any("Metropolis" in note for note in found.notes)


def test_a_seed_fixes_the_draws_and_a_saved_fit_keeps_the_sampler(frame, tmp_path):
    first = fit(frame)
    assert first.posterior.equals(fit(frame).posterior)
    assert not first.posterior.equals(fit(frame, seed=1).posterior)
    first.save(tmp_path / "fit.nc")
    assert cr.load(tmp_path / "fit.nc").sampler == cr.Gibbs(**SHORT)


def test_steps_adapt_in_warm_up_only(frame):
    job, reply = MODEL.fit_job(frame, seed=0, sampler=cr.Gibbs(**SHORT)), None
    roots = {"Warming up": set(), "Sampling": set()}

    def relay(step):
        return (yield step)

    with contextlib.suppress(StopIteration):
        while step := job.send(reply):
            reply = run(relay(step))
            roots[step.stage] |= {tuning.root.tobytes() for (tuning, _), _ in reply}
    assert (len(roots["Warming up"]), len(roots["Sampling"])) == (2, 1)


@pytest.mark.slow
def test_prefetching_leaves_the_chain_as_it_is(frame):
    repeated = pd.concat([frame, frame[:1].assign(z=0.0)], ignore_index=True)  # three moves a sweep
    plain, fetched = fit(repeated), fit(repeated, prefetch=2)
    np.testing.assert_allclose(fetched.posterior.psi, plain.posterior.psi, rtol=1e-6)
    assert fetched.statistics["likelihoods"] == plain.statistics["likelihoods"]


def test_singular_processes_get_metropolis_steps_and_a_note(frame):
    for gap, reason in ((0.0, "some sites are repeated"), (1e-9, "very close sites")):
        twin = frame[:1].assign(x=frame.x[0] + gap, z=frame.z[0] + 0.2)
        found = fit(pd.concat([frame, twin], ignore_index=True))
        assert reason in found.notes[-1]
        assert found.statistics["share_of_variance_walks"] == 1
        assert len(np.unique(found.posterior.tau2)) > 30


def test_known_errors_get_metropolis_steps(frame):
    found = fit(frame.assign(sd=0.1), model=MODEL.replace(error_sd="sd"))
    assert "known errors" in found.notes[-1]


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.slow
def test_the_inverse_wishart_serves_a_model_with_parameters_that_the_paper_lacks(frame):
    model = MODEL.replace(nugget="~ w", kernel="~ w", time="t")
    found = fit(frame.assign(t=np.arange(30) % 5), model=model, psi_proposal="inverse_wishart")
    assert "the nugget follows a formula" in found.notes[-1]
    assert (found.summary()["sd"] > 0).all()


def test_what_is_invalid_is_refused(frame):
    with pytest.raises(cr.CovregError, match="psi_proposal is"):
        cr.Gibbs(psi_proposal="wishart")
    with pytest.raises(cr.CovregError, match="prefetch must be a whole number"):
        cr.Gibbs(prefetch=0)
    with pytest.raises(cr.CovregError, match="has no psi"):
        fit(frame, model=MODEL.replace(kernel_form="isotropic"), psi_proposal="inverse_wishart")
    with pytest.raises(cr.CovregError, match=r"needs solver=cr\.Dense"):
        MODEL.fit(frame, sampler="gibbs", solver=cr.Vecchia(neighbors=5))
