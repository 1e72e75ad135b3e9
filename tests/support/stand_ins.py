"""Fits with made-up draws, which cost no sampler's compilation, and the cases to draw."""

import jax
import numpy as np
import pandas as pd

import covreg_jax as cr
from covreg_jax.model.bound import shapes_of
from covreg_jax.model.training import Training

MARKUP = '<img src=x onerror="document.title=1"> $\\no{$'
LEVELS = ["_clay", "</td><script>document.title=2</script>", "$a^$"]


def stand_in(model, frame, *, draws=8, wobble=0.05, mode=False, **centre):
    """Two chains around these parameters of the scaled covariates, or around harmless ones."""
    training, random = Training.learn(model, frame), np.random.default_rng(0)
    extent = np.ptp(training.sites.position, axis=0).max()
    params = {}
    for name, shape in shapes_of(training).items():
        if name == "psi":
            usual = np.broadcast_to(np.eye(shape[-1]) * (extent / 5) ** 2, shape)
        elif name in ("sigma2", "tau2", "time_range"):
            usual = 0.1 if name == "tau2" else 1.0
        else:
            length = name == "gamma" and model.kernel_form == "quadratic"
            usual = random.normal(0, extent / 8 if length else 0.3, shape)
        own = (1,) * len(shape) if name.startswith("psi") else shape
        params[name] = centre.get(name, usual) * np.exp(random.normal(0, wobble, (2, draws, *own)))
    scaled = cr.Params.from_dict(params)
    at_mode = jax.tree.map(lambda values: values.mean(axis=(0, 1)), scaled) if mode else None
    sampler = cr.MAP() if mode else cr.Adaptive()
    return cr.Fit(training, training.prior()[0], scaled, at_mode, sampler, cr.Dense(), 0, {})


def lattice(**axes):
    return pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)


def scattered(count, **ends):
    random = np.random.default_rng(1)
    return pd.DataFrame({name: random.uniform(*pair, count) for name, pair in ends.items()})


def observed(frame):
    return frame.assign(z=np.random.default_rng(2).normal(size=len(frame)))


def plane():
    """Metres in the millions, hostile names, a category, and a grid with a hole."""

    def described(frame):
        height = np.sin(frame["x"] / 2e4) + np.cos(frame["y"] / 2e4)
        soil = np.array(LEVELS)[(frame["x"] // 3e4 + frame["y"] // 3e4).astype(int) % 3]
        return frame.assign(**{MARKUP: height, "soil": soil})

    ends = {"x": (5e5, 6e5), "y": (4.4e6, 4.46e6)}
    frame = observed(described(scattered(66, **ends)))
    frame.loc[[3, 7], "z"] = np.nan
    frame.attrs["crs"] = 'PROJCS["UTM",GEOGCS["WGS 84",UNIT["degree",0.01745]],UNIT["metre",1]]'
    grid = described(lattice(x=np.linspace(*ends["x"], 21), y=np.linspace(*ends["y"], 12)))
    grid.loc[grid["x"].between(5.2e5, 5.4e5) & (grid["y"] > 4.44e6), MARKUP] = np.nan
    name = f"`{MARKUP}`"
    model = cr.Model(
        f"z ~ {name}", ["x", "y"], variance="~ soil", kernel=f"~ {name}", nugget="~ soil"
    )
    return model, frame, grid


def globe():
    """Across the date line, with longitudes from −180 to 180."""
    frame = observed(scattered(64, lon=(160, 200), lat=(50, 70)))
    grid = lattice(lon=np.arange(160.0, 201, 2), lat=np.arange(50.0, 71, 2))
    for table in (frame, grid):
        table["lon"] = (table["lon"] + 180) % 360 - 180
    return cr.Model("z ~ 1", ["lon", "lat"], lonlat=True, kernel="~ lat"), frame, grid


def line():
    model = cr.Model("z ~ 1", ["km"], variance="~ km", kernel="~ bs(km, 4)", kernel_form="range")
    return model, observed(scattered(64, km=(0, 50))), None


def volume():
    ends = {"x": (0, 9), "y": (0, 9), "depth": (0, 4)}
    grid = lattice(x=np.arange(7) * 1.5, y=np.arange(7) * 1.5, depth=np.arange(5.0))
    model = cr.Model("z ~ 1", list(ends), kernel="~ depth", kernel_form="logarithm")
    return model, observed(scattered(64, **ends)), grid


def days():
    """The same stations on six dates, in each of two independent runs."""
    when = lattice(day=pd.date_range("2020-01-01", periods=6), run=["a", "b"])
    frame = observed(scattered(12, x=(0, 9), y=(0, 9)).merge(when, how="cross"))
    grid = lattice(x=np.arange(5) * 2.25, y=np.arange(4) * 3.0).merge(when, how="cross")
    model = cr.Model("z ~ 1", ["x", "y"], time="day", replicate="run", variance="~ day")
    return model, frame, grid
