"""One run for whole_jobs.py, in the folder of its inputs. It imports only what its tool needs."""

import json
import resource
import sys
from pathlib import Path

import pandas as pd

tool, share = sys.argv[1], float(sys.argv[2])
if tool == "gpboost":
    import gpboost

    train, new = (pd.read_csv(f"{name}.csv") for name in ("train", "new"))
    here, there = (frame.iloc[:, :2].to_numpy() for frame in (train, new))
    approximation = "vecchia" if len(train) > 500 else "none"  # its quicker way at each size
    process = gpboost.GPModel(gp_coords=here, cov_function="exponential", gp_approx=approximation)
    process.fit(y=train["response"].to_numpy(), X=train.filter(like="x_").to_numpy())
    design = new.filter(like="x_").to_numpy()
    found = process.predict(gp_coords_pred=there, X_pred=design, predict_var=True)
    predicted = pd.DataFrame({"mean": found["mu"], "sd": found["var"] ** 0.5})
else:
    import covreg_jax as cr

    train, new = (pd.read_parquet(f"{name}.parquet") for name in ("train", "new"))
    options = json.loads(Path("model.json").read_text())
    if tool == "auto":
        kept = {name: options[name] for name in ("lonlat", "family", "trials") if name in options}
        model = cr.auto(options["formula"], train, options["coords"], **kept)
    else:
        model = cr.Model(**options | ({} if tool == "default" else {"smoothness": 0.5}))
    predicted = model.fit(train[: round(share * len(train))]).predict(new)
predicted[["mean", "sd"]].to_csv("predicted.csv")
status = Path("/proc/self/status")  # where getrusage would count the parent's peak too
if status.exists():
    peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps({"gigabytes": peak / 1e9}))
