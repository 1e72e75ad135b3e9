"""Models that between them hold every feature, with rows and parameters for each."""

import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd

import covreg_jax as cr


def stretched(psi, eta):
    stretch = jnp.ones(len(psi)).at[0].set(jnp.exp(eta[0]))
    return psi * jnp.outer(stretch, stretch)


cr.register_kernel_form("stretched", stretched, ["log_stretch"])
cr.register_correlation("heavy", lambda r, power: (1 + r) ** -power, smoothness=1.0)

ROWS = 32
KM = 400.0  # a typical range on the globe
PLACES = {
    "line": {"coords": ["x"]},
    "plane": {"coords": ["x", "y"]},
    "space": {"coords": ["x", "y", "h"]},
    "date line": {"coords": ["across", "tropic"], "lonlat": True},
    "from 0 to 360": {"coords": ["round", "tropic"], "lonlat": True},
    "pole": {"coords": ["any", "polar"], "lonlat": True},
}
CORRELATIONS = {
    "exponential": {},
    "3/2": {"smoothness": 1.5},
    "5/2": {"smoothness": 2.5},
    "0.8": {"smoothness": 0.8},
    "estimated": {"smoothness": "~ 1"},
    "varying": {"smoothness": "~ b"},
    "gaussian": {"correlation": "gaussian"},
    "powered": {"correlation": "powered_exponential", "smoothness": "~ 1"},
    "rational": {"correlation": "rational_quadratic", "smoothness": "~ 1"},
    "own": {"correlation": "heavy", "smoothness": "~ 1"},
}
_FORMS = ("quadratic", "range", "isotropic", "logarithm", "spectral", "variance_correlation")
KERNELS = {form: {"kernel": "~ a + b", "kernel_form": form} for form in (*_FORMS, "stretched")}
KERNELS |= {"constant": {}, "rank 2": {"kernel": "~ a", "rank": 2}}
EXTRAS = {
    "variance": {"variance": "~ a + b"},
    "nugget": {"nugget": "~ b"},
    "errors": {"error_sd": "sd"},
    "replicates": {"replicate": "group"},
    "time": {"time": "t"},
    "periods": {"period": "era"},
    "spherical": {"taper": "spherical"},
    "wendland": {"taper": "wendland"},
}


def model_of(place, correlation, kernel, *extras):
    options = PLACES[place] | CORRELATIONS[correlation] | KERNELS[kernel]
    for extra in extras:
        options |= EXTRAS[extra]
    if "taper" in options:
        options["taper_range"] = 2.5 * (KM if options.get("lonlat") else 1)
    return cr.Model("z ~ a", **options)


def covering():
    """Every valid pair of a place and a kernel, with the other choices dealt out among them."""
    random, correlations = np.random.default_rng(0), itertools.cycle(CORRELATIONS)
    for place, kernel in itertools.product(PLACES, KERNELS):
        order = len(PLACES[place]["coords"])
        if (order != 2 and kernel in _FORMS[-2:]) or (order, kernel) == (1, "rank 2"):
            continue
        yield (place, next(correlations), kernel, *(e for e in EXTRAS if random.random() < 0.4))


def rows(count=ROWS):
    """Rows 0 and 1 are alike but for z. Rows 2 and 3 share a site, but not their covariates."""
    random = np.random.default_rng(1)
    frame = pd.DataFrame(random.normal(size=(count, 7)), columns=[*"xyhabtz"])
    frame = frame.assign(
        a=frame.a + 1,
        b=frame.b / 2 - 1,
        across=(frame.x * 4 + 360) % 360 - 180,
        round=frame.x * 4 % 360,
        tropic=frame.y * 4 - 20,
        any=random.uniform(-180, 180, count),
        polar=np.minimum(random.uniform(82, 91, count), 90),
        sd=random.uniform(0, 0.3, count),
        group=(np.arange(count) // 4) % 3,
        era=(np.arange(count) // 2) % 2,
    )
    alike, site = frame.columns.drop("z"), frame.columns.drop(["z", "a", "b"])
    frame.loc[1, alike], frame.loc[3, site] = frame.loc[0, alike], frame.loc[2, site]
    return frame


def parameters(model, shapes):
    random, unit = np.random.default_rng(2), KM if model.lonlat else 1.0
    values = {name: 0.3 * random.normal(size=shape) for name, shape in shapes.items()}
    for name in shapes.keys() & {"sigma2", "tau2", "time_range"}:
        values[name] = np.exp(values[name]) * (0.2 if name == "tau2" else 1.3)
    if "psi" in values:
        root = np.eye(len(model.coords)) + values["psi"]
        values["psi"] = unit**2 * root @ np.swapaxes(root, -1, -2)
    if "gamma" in values:
        lengths = {"isotropic": [0], "logarithm": [0, 2]}.get(model.kernel_form, [0, 1])
        if model.kernel_form == "quadratic":
            values["gamma"] *= unit
        elif "psi" not in values and model.lonlat:
            values["gamma"][..., lengths, 0] += np.log(unit) * len(lengths)
    return cr.Params(**values)
