"""The parameters that a model's smooths, surfaces and functions add to those of its formulas."""

import numpy as np

from covreg_jax.covariances.component import Axes
from covreg_jax.covariances.surfaces import level_sizes
from covreg_jax.model.data import Data
from covreg_jax.numerics.small_matrices import places
from covreg_jax.priors.blocks import Coefficients, Weights
from covreg_jax.priors.penalties import Learned, smoothing
from covreg_jax.util.part_names import by_station, inputs_of, surface_of, weights_of

_SURFACE_SD = 0.5  # of a log variance, or of a log ratio of ranges; a log range has half of it
_STATION_SD = 1.0  # of a log variance


def learned_terms(data: Data) -> list[Learned]:
    return [*_smooths(data), *_surfaces(data), *_functions(data)]


def learned_axes(learned: list[Learned]) -> dict[str, Axes]:
    found = {each.name: each.axes for each in learned if each.axes is not None}
    penalised = [each for each in learned if each.labels]
    return found | {smoothing(e.name): {f"penalty_{e.name}": e.labels} for e in penalised}


def _smooths(data: Data) -> list[Learned]:
    found = []
    for role, slopes, level, _ in data.model.structure.regressions:
        if role not in data.encoder.designs:
            continue
        terms: list[str | None] = []
        for each in data.by_response if role == "mean" else [data]:
            learned = each.model.columns.formula(role).learned
            lead = f"{each.encoder.response_name}:" * (data.is_several and role == "mean")
            terms += [lead + t if t in learned else None for t in each.encoder.designs[role].terms]
        if labels := [term for term in dict.fromkeys(terms) if term]:
            which = np.array([labels.index(term) if term else -1 for term in terms])
            found.append(Learned(slopes, labels, which[level is not None :]))
    return found


def _surfaces(data: Data) -> list[Learned]:
    columns, box, found = data.model.columns, data.encoder.box, []
    for role in columns.surfaces:
        assert box is not None
        sizes = level_sizes(box.levels, len(box.low))
        which = np.repeat(np.arange(box.levels), sizes)[None]
        labels = [f"{2 ** (level + 1)} cells" for level in range(box.levels)]
        rows, scale = [role.partition("_")[0]], np.full(which.shape, _SURFACE_SD)
        if role.startswith("kernel"):
            shapes = _kernel_entries(data, role) - 1
            rows = ["range", *(f"anisotropy {k + 1}" for k in range(shapes))]
            which = np.vstack([which, *[which + box.levels] * shapes])
            scale = np.vstack([scale / 2, *[scale] * shapes])
            kinds = ("range", "anisotropy")[: 1 + bool(shapes)]
            labels = [f"{kind}, {label}" for kind in kinds for label in labels]
        axes = {f"of_{role}": rows, "node": list(map(str, range(sizes.sum())))}
        block = Coefficients(np.zeros(()), scale, (), None)
        found.append(Learned(surface_of(role), labels, which, axes, block))
        # In the variance it would pass for a station's level, as a factor of a slow field.
        if box.stations and role.startswith("nugget"):
            names = [*(", ".join(f"{x:.10g}" for x in each) for each in box.stations), "new"]
            block = Coefficients(np.zeros(()), np.full(len(names), _STATION_SD), (), None)
            which, axes = np.zeros(len(names), int), {"station": names}
            found.append(Learned(by_station(role), ["stations"], which, axes, block))
    return found


def _functions(data: Data) -> list[Learned]:
    found = []
    for role, function in data.model.functions.items():
        sizes = {1, _kernel_entries(data, role) if role == "kernel" else 1}
        function.check(role, data.observed.sites.designs[inputs_of(role)], sizes)
        axes = {f"weight_{role}": list(map(str, range(len(function.start))))}
        block = Weights(function.start, np.float64(function.prior_sd))
        found.append(Learned(weights_of(role), [], np.array(-1), axes, block))
    return found


def _kernel_entries(data: Data, role: str) -> int:
    """How many numbers change a kernel: its size, and its shape unless that is to stay round."""
    model, name = data.model, role.partition("_")[2]
    form = (model.field_alone(name) if name else model).kernel_form
    return 1 if form == "isotropic" else len(places(len(model.coords)))
