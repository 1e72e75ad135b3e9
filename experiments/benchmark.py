"""Time the likelihood, the samplers and whole tasks beside their baselines."""

import json
from pathlib import Path

import pandas as pd

import covreg_jax as cr
from covreg_jax.bench import Settings, run_benchmark


def study(config: Settings, folder: Path) -> pd.DataFrame:
    large = {"ratios_large", "memory"} & set(config.sections)
    files = ["COprecip1981.csv", *(["conus_precip_2018.csv"] if large else [])]
    for name in files if config.data is not None else ():
        if not Path(config.data, name).expanduser().is_file():
            raise cr.CovregError(
                f"There is no {name} in {config.data}. Give a folder with {' and '.join(files)}, "
                "or no data, to run on stand-ins."
            )
    print(run_benchmark(config, folder))
    sections = json.loads((folder / "benchmark.json").read_text("utf-8"))["sections"]
    rows = [{"section": name} | row for name, each in sections.items() for row in each["figures"]]
    return pd.DataFrame(rows).drop(columns="values", errors="ignore")


if __name__ == "__main__":
    cr.run_experiment(Settings, study, cache=False)
