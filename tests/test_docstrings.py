"""Public names are documented, their examples hold, and editors see what Python imports."""

import ast
import doctest
import inspect
import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import covreg_jax as cr

REFERENCE = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "make_reference.py"))
ENTRIES = dict(REFERENCE["entries"]())
WITH_EXAMPLES = [name for name, item in ENTRIES.items() if ">>>" in (item.__doc__ or "")]


@pytest.fixture(scope="module")
def namespace():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.random((60, 3)), columns=["x", "y", "w"])
    frame["z"] = frame["w"] + np.sin(9 * frame["x"]) * np.cos(9 * frame["y"])
    frame["z"] += random.normal(0, 0.1, 60)
    model = cr.Model("z ~ w", ["x", "y"], variance="~ w")
    fit = model.fit(frame, sampler=cr.MAP())
    return {"cr": cr, "np": np, "pd": pd, "jax": jax, "frame": frame, "model": model, "fit": fit}


@pytest.mark.filterwarnings("ignore::covreg_jax.CovregWarning")
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_example(name, namespace, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(
        inspect.getdoc(ENTRIES[name]), dict(namespace), name, None, 0
    )
    assert not doctest.DocTestRunner().run(test).failed


def test_every_argument_is_described():
    lacking = []
    for name, item in ENTRIES.items():
        text = inspect.getdoc(item) or ""
        if re.match(r"`(Fit|Model)\.\w+`", text) or not REFERENCE["signature"](item):
            continue  # it refers to another's description, or is not made by users
        arguments = set(inspect.signature(item).parameters) - {"self"}
        described = re.findall(r"^    \**(\w+):", text, flags=re.M)
        lacking += [f"{name}({each})" for each in sorted(arguments) if each not in described]
    assert not lacking


def test_the_reference_is_up_to_date():
    assert REFERENCE["PAGE"].read_text("utf-8") == REFERENCE["page"]()


def test_type_checkers_see_the_public_names():
    package = Path(cr.__file__).parent
    imports = [
        n for n in ast.parse((package / "__init__.pyi").read_text()).body if hasattr(n, "names")
    ]
    assert sorted(alias.asname for node in imports for alias in node.names) == sorted(dir(cr))
    assert (package / "py.typed").exists()
