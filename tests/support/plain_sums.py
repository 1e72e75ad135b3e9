"""A sum's covariance in plain NumPy, on a row for each value, whose `k` is its response.

The groupings are given as {name: a list for each response, of its terms}.
"""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from support import plain

_OWN = ("sigma2", "psi", "alpha", "gamma", "delta", "time_range")


def long_table(frame, lefts):
    """The observed values, with each row of the frame as one sample."""
    parts = [
        frame.assign(k=k, sample=np.arange(len(frame)), value=frame.eval(left)).dropna(
            subset="value"
        )
        for k, left in enumerate(lefts)
    ]
    return pd.concat(parts, ignore_index=True)


def side_by_side(terms, rows):
    columns = [(rows["k"] == k) * rows.eval(t) for k, own in enumerate(terms) for t in own]
    return np.column_stack(columns).astype(float)


def same(column):
    return np.equal.outer(column.to_numpy(), column.to_numpy()) | np.eye(len(column), dtype=bool)


def between_responses(values, ratio, correlation, rows):
    if ratio not in values:
        return 1.0
    sds = np.sqrt(np.append(1, values[ratio]))
    lower = np.zeros((len(sds),) * 2)
    lower[np.tril_indices(len(sds), -1)] = values[correlation]
    return (np.outer(sds, sds) * (lower + lower.T + np.eye(len(sds))))[np.ix_(rows["k"], rows["k"])]


def field(model, name, values, rows):
    """Before it is multiplied by any covariate."""
    end, given = ("", model) if name == "main" else (f"_{name}", model.fields[name])
    separable = model.separable if given.separable is None else given.separable
    time = model.time if given.time else None
    options = {n: getattr(given, n) for n in ("variance", "kernel", "smoothness", "correlation")}
    alone = SimpleNamespace(
        **options,
        **dict.fromkeys(["taper", "period", "error_sd"]),
        coords=model.coords,
        lonlat=model.lonlat,
        kernel_form=given.kernel_form,
        nugget="~ 1",
        time=None if separable else time,
        replicate=model.replicate if given.replicate else None,
    )
    own = SimpleNamespace(**{n: values.get(n + end) for n in _OWN}, tau2=1.0, zeta=None)
    matrix = plain.process_covariance(alone, own, rows)
    if separable and time:
        matrix *= np.exp(-np.abs(np.subtract.outer(*[rows[time].to_numpy()] * 2)) / own.time_range)
    return matrix * between_responses(values, f"variance_ratio{end}", f"correlation{end}", rows)


def multiplier(model, name, rows):
    by = None if name == "main" else model.fields[name].by
    return np.ones(len(rows)) if by is None else rows[by].to_numpy()


def components(model, groupings, params, rows):
    values, found = params.as_dict(), {}
    for name in ["main", *(model.fields or {})]:
        c = multiplier(model, name, rows)
        found[name] = np.outer(c, c) * field(model, name, values, rows)
    for name, terms in groupings.items():
        z, g = side_by_side(terms, rows), np.asarray(values[f"sigma2_{name}"])
        found[name] = z @ (g if g.ndim == 2 else np.diag(g.ravel())) @ z.T * same(rows[name])
    sd = np.sqrt(plain.log_linear(params.tau2, params.zeta, model.nugget, rows))
    shared = between_responses(values, "nugget_ratio", "nugget_correlation", rows)
    return found | {"nugget": np.outer(sd, sd) * shared * same(rows["sample"])}


def conditional(matrix, residual):
    """The mean and covariance of the rows after those that have a residual."""
    n = len(residual)
    weights = np.linalg.solve(matrix[:n, :n], matrix[:n, n:])
    return residual @ weights, matrix[n:, n:] - matrix[n:, :n] @ weights
