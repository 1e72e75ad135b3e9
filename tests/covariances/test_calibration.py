import runpy
import tomllib
from pathlib import Path

import pytest

import covreg_jax as cr

ROOT = Path(__file__).parents[2]


@pytest.mark.filterwarnings("ignore:.*fits have `doubts`")
@pytest.mark.slow
def test_ranks_are_uniform_and_those_of_a_wrong_posterior_are_not():
    experiment = runpy.run_path(str(ROOT / "experiments" / "accuracy" / "calibration.py"))
    config = tomllib.loads((ROOT / "configs" / "calibration.toml").read_text("utf-8"))
    sampler = {"name": "adaptive", "chains": 1, "warmup": 600, "draws": 100}
    settings = experiment["Settings"]({}, sampler, rows=16, fits=30, kept=19)
    model = cr.Model.from_dict(config["models"]["paper"])
    truths, draws = experiment["simulate_and_fit"](model, settings)

    def uniform(draws):
        found = experiment["uniformity"](experiment["ranks_of"](truths, draws, seed=0))
        return found.min(axis=None) > settings.level / found.size

    centre = draws.mean(axis=1, keepdims=True)
    assert uniform(draws)
    assert not uniform(centre + (draws - centre) / 2)
    assert not uniform(draws + draws.std(axis=1, keepdims=True))
