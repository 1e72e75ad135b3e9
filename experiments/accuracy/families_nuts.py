"""Compare each family's default fit with NUTS on the whole latent field, in a model of its own.

The NumPyro model shares no code with the package. The variance follows a covariate, and the
priors are stated, so that both have the same posterior.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.special import log_ndtr, logsumexp
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import covreg_jax as cr

PRIORS = cr.Priors(
    beta="normal(0, 2)",
    sigma2="log_normal(-0.5, 0.8)",
    psi="log_normal(-3, 1)",
    alpha="normal(0, 0.5)",
    tau2="log_normal(-1, 0.5)",
    dispersion="log_normal(-1, 0.7)",
    scale="log_normal(-0.7, 0.5)",
)
TRUTH = {"beta": [0.3, 0.6], "sigma2": 0.8, "psi": [[0.08, 0.02], [0.02, 0.04]], "alpha": [0.4]}
DELTA = {"dispersion": 0.4, "variance_ratio": [2.0], "presence_range_ratio": 1.5}
CASES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {  # options, and own parameters
    "binary": ({"family": "binomial"}, {}),
    "binomial": ({"family": "binomial", "trials": "n"}, {}),
    "poisson": ({"family": "poisson"}, {}),
    "negative_binomial": ({"family": "negative_binomial"}, {"dispersion": 0.4}),
    "gamma": ({"family": "gamma"}, {"dispersion": 0.4}),
    "beta": ({"family": "beta"}, {"dispersion": 0.15}),
    "tweedie": ({"family": "tweedie"}, {"dispersion": 1.2, "power": 1.5}),
    "student_t": ({"family": "student_t"}, {"scale": 0.5, "df": 3.5}),
    "censored": ({"censored": "flag"}, {"tau2": 0.35}),
    "zero_inflated_poisson": ({"family": "zero_inflated_poisson"}, {"zero_inflation": 0.3}),
    "zero_inflated_negative_binomial": (
        {"family": "zero_inflated_negative_binomial"},
        {"dispersion": 0.4, "zero_inflation": 0.3},
    ),
    "delta_gamma": ({"family": "delta_gamma"}, DELTA),
    "delta_lognormal": ({"family": "delta_lognormal"}, DELTA),
}


@dataclass
class Settings:
    cases: list[str]
    rows: int = 100
    warmup: int = 200
    draws: int = 800
    seed: int = 0

    def __post_init__(self) -> None:
        if not set(self.cases) <= set(CASES):
            raise ValueError(f"cases are chosen from {', '.join(CASES)}")


def between(name: str, low: float, high: float, typical: float, sd: float = 1.0) -> jax.Array:
    """The automatic prior of a bounded parameter."""
    centre = np.log((typical - low) / (high - typical))
    logit = numpyro.sample(f"{name}_logit", dist.Normal(centre, sd))
    return numpyro.deterministic(name, low + (high - low) * jax.nn.sigmoid(logit))


def log_likelihood(case: str, eta: jax.Array, frame: pd.DataFrame) -> jax.Array:
    z, mu = frame["z"].to_numpy(), jnp.exp(eta)
    if "dispersion" in CASES[case][1]:
        phi = numpyro.sample("dispersion", dist.LogNormal(-1, 0.7))
    match case:
        case "binary":
            return dist.BernoulliLogits(eta).log_prob(z.astype(int))
        case "binomial":
            return dist.BinomialLogits(eta, frame["n"].to_numpy()).log_prob(z)
        case "poisson":
            return dist.Poisson(mu).log_prob(z)
        case "negative_binomial":
            return dist.NegativeBinomial2(mu, 1 / phi).log_prob(z)
        case "gamma":
            return dist.Gamma(1 / phi, 1 / (phi * mu)).log_prob(z)
        case "zero_inflated_poisson" | "zero_inflated_negative_binomial":
            share, poisson = between("zero_inflation", 0, 1, 0.2, 1.5), case.endswith("poisson")
            count = dist.Poisson(mu) if poisson else dist.NegativeBinomial2(mu, 1 / phi)
            return dist.ZeroInflatedDistribution(count, gate=share).log_prob(z)
        case "delta_gamma":
            return dist.Gamma(1 / phi, 1 / (phi * mu[z > 0])).log_prob(z[z > 0])
        case "delta_lognormal":
            return dist.LogNormal(eta[z > 0] - phi / 2, jnp.sqrt(phi)).log_prob(z[z > 0])
        case "beta":
            return dist.BetaProportion(jax.nn.sigmoid(eta), 1 / phi).log_prob(z)
        case "student_t":
            scale = numpyro.sample("scale", dist.LogNormal(-0.7, 0.5))
            return dist.StudentT(between("df", 2, 100, 7), eta, scale).log_prob(z)
        case "censored":
            sd = jnp.sqrt(numpyro.sample("tau2", dist.LogNormal(-1, 0.5)))
            measured = dist.Normal(eta, sd).log_prob(z)
            return jnp.where(frame["flag"].to_numpy(), log_ndtr((z - eta) / sd), measured)
    p, large = between("power", 1.01, 1.99, 1.5), z > 5  # which take more terms of the series
    return jnp.append(
        *(tweedie(z[at], mu[at], phi, p, n) for at, n in ((~large, 40), (large, 160)))
    )


def tweedie(z: np.ndarray, mu: jax.Array, phi: jax.Array, p: jax.Array, terms: int) -> jax.Array:
    count, rate = np.arange(1.0, terms + 1)[:, None], mu ** (2 - p) / (phi * (2 - p))
    amounts = dist.Gamma(count * (2 - p) / (p - 1), mu ** (1 - p) / (phi * (p - 1)))
    series = dist.Poisson(rate).log_prob(count) + amounts.log_prob(np.where(z > 0, z, 1.0))
    return jnp.where(z > 0, logsumexp(series, axis=0), -rate)


def reference(case: str, frame: pd.DataFrame) -> None:
    c, (dx, dy) = frame["c"].to_numpy(), (np.subtract.outer(*[frame[n].values] * 2) for n in "xy")
    sigma2 = numpyro.sample("sigma2", dist.LogNormal(-0.5, 0.8))
    alpha = numpyro.sample("alpha", dist.Normal(0, 0.5))
    first, second = numpyro.sample("eigenvalues", dist.LogNormal(-3, 1).expand([2]))
    angle = numpyro.sample("angle", dist.Uniform(0, np.pi / 2))
    cos, sin, apart = jnp.cos(angle), jnp.sin(angle), 1 - np.eye(len(c))
    numpyro.deterministic("psi_xx", first * cos**2 + second * sin**2)
    numpyro.deterministic("psi_yy", first * sin**2 + second * cos**2)
    numpyro.deterministic("psi_xy", (first - second) * cos * sin)
    square = (cos * dx + sin * dy) ** 2 / first + (cos * dy - sin * dx) ** 2 / second

    def predictor(name: str, variance: jax.Array, stretch: Any) -> jax.Array:
        beta = numpyro.sample(f"beta_{name}", dist.Normal(0, 2).expand([2]))
        chol = jnp.linalg.cholesky(jnp.exp(-apart * jnp.sqrt(square + 1 - apart) / stretch))
        white = numpyro.sample(f"white_{name}", dist.Normal().expand([len(c)]))
        return beta[0] + beta[1] * c + jnp.sqrt(variance * jnp.exp(alpha * c)) * (chol @ white)

    eta = predictor("z", sigma2, 1.0)
    numpyro.factor("z", log_likelihood(case, eta, frame).sum())
    if case.startswith("delta"):  # whose prediction is the log of the expected response
        variance = numpyro.sample("presence_variance", dist.LogNormal(-0.5, 0.8))
        numpyro.deterministic("variance_ratio", variance / sigma2)
        logit = predictor("p", variance, numpyro.sample("presence_range_ratio", dist.LogNormal()))
        numpyro.factor("p", dist.BernoulliLogits(logit).log_prob(1 * (frame["z"] > 0).values).sum())
        eta += jax.nn.log_sigmoid(logit)
    numpyro.deterministic("eta", eta)


def compared(case: str, config: Settings) -> dict[str, Any]:
    random, (options, own) = np.random.default_rng(config.seed), CASES[case]
    frame = pd.DataFrame(random.uniform(size=(config.rows, 2)), columns=["x", "y"])
    frame = frame.assign(c=random.normal(size=config.rows), n=random.integers(2, 12, config.rows))
    model = cr.Model("z ~ c", ["x", "y"], variance="~ c", smoothness=0.5, priors=PRIORS, **options)
    truth = TRUTH | own | {"beta": TRUTH["beta"] * len(model.responses)}
    frame["z"] = model.simulate(frame, cr.Params.from_dict(truth), seed=config.seed)
    if model.censored:
        limit = frame["z"].quantile(0.4)
        frame = frame.assign(flag=frame["z"] < limit, z=frame["z"].clip(lower=limit))
    fit = model.fit(frame, seed=config.seed)
    eta, psi = fit.predict(frame, nugget=False), fit.posterior["psi"].to_numpy()
    ours = {name: fit.posterior[name].to_numpy() for name in ("sigma2", "alpha", *own)}
    ours |= {"psi_xx": psi[..., 0, 0], "psi_yy": psi[..., 1, 1], "psi_xy": psi[..., 0, 1]}

    kernel = NUTS(lambda: reference(case, frame), target_accept_prob=0.85)
    mcmc = MCMC(kernel, num_warmup=config.warmup, num_samples=config.draws, progress_bar=False)
    mcmc.run(jax.random.key(config.seed))
    theirs = jax.device_get(mcmc.get_samples())
    shifts = {name: (ours[name].mean() - theirs[name].mean()) / theirs[name].std() for name in ours}
    worst, sd = max(shifts, key=lambda name: abs(shifts[name])), theirs["eta"].std(axis=0)
    return {
        "case": case,
        "latent_rms": np.sqrt(np.mean(((eta["mean"] - theirs["eta"].mean(axis=0)) / sd) ** 2)),
        "sd_ratio": np.mean(eta["sd"] / sd),
        "worst_parameter": worst,
        "its_shift": shifts[worst],
        "least_nuts_ess": min(effective_sample_size(theirs[name][None]) for name in ours),
        "gradient_error": gradient_error(model.target(frame)),
    }


def gradient_error(target: Any) -> float:
    """The largest gap from central differences, over the largest element."""
    theta, steps = target.init(jax.random.key(1)), 1e-4 * np.eye(target.size)
    found = [target.log_density(theta + h) - target.log_density(theta - h) for h in steps]
    exact = jax.grad(target.log_density)(theta)
    return float(np.abs(exact - np.array(found) / 2e-4).max() / np.abs(exact).max())


def study(config: Settings, folder: Path) -> pd.DataFrame:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for case in config.cases:
        rows.append(compared(case, config))
        print(
            pd.DataFrame(rows[-1:]).to_string(index=False, float_format="{:.3g}".format), flush=True
        )
    cr.write_table(pd.DataFrame(rows), folder / "nuts.csv")
    return pd.DataFrame(rows)


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
