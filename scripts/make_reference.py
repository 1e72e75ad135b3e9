"""Write docs/api.md from the docstrings of the public names. With --check, fail if it is stale."""

import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from textwrap import dedent
from typing import Any

import covreg_jax as cr
from covreg_jax.inference.gibbs.sampler import GibbsKernel
from covreg_jax.model.bound import BoundModel
from covreg_jax.model.target import ModelTarget

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
RETURNED = (BoundModel, ModelTarget, GibbsKernel)  # public, but made only by a method
HEAD = """# Every public name

`scripts/make_reference.py` writes this page from the docstrings. [Reference](reference.md) groups
the names by purpose. The examples take `cr`, `np`, `pd`, and `jax` with float64 on; a `frame` of 60
rows with the columns `x`, `y`, `w` and `z`; and a `model` with its `fit`, where
`model = cr.Model("z ~ w", ["x", "y"], variance="~ w")`.
"""


def entries() -> Iterator[tuple[str, Any]]:
    """Each public function and class, with each class's methods after it."""
    found = {f"cr.{name}": getattr(cr, name) for name in sorted(cr.__all__, key=str.lower)}
    seen = set()
    for name, item in (found | {kind.__name__: kind for kind in RETURNED}).items():
        members = []
        if inspect.ismodule(item):
            members = getattr(item, "__all__", [])
        else:
            yield name, item
            members = (
                [n for kind in inspect.getmro(item) for n in vars(kind).get("_public", ())]
                if inspect.isclass(item)
                else []
            )
        for member in members:
            function = getattr(item, member, None)
            wanted = inspect.ismodule(item) or not inspect.isclass(function)
            if callable(function) and wanted and function not in seen:
                seen.add(function)
                yield f"{name}.{member}", function


def signature(item: Any) -> str:
    if inspect.isclass(item) and "Args:" not in (item.__doc__ or ""):
        return ""
    given = [p for p in inspect.signature(item).parameters.values() if p.name != "self"]
    plain = [p.replace(annotation=p.empty) for p in given]
    return str(inspect.Signature(plain))


def markdown(docstring: str) -> str:
    head, *sections = re.split(r"\n\n(Args|Attributes|Returns|Example):\n", docstring)
    parts = [head]
    for title, body in zip(sections[::2], map(dedent, sections[1::2]), strict=True):
        if title == "Example":
            parts.append(f"```pycon\n{body.replace('  # doctest: +SKIP', '')}\n```")
        elif title == "Returns":
            parts.append(f"Returns: {body}")
        else:
            parts.append(
                re.sub(r"^([*\w]+):", r"- `\1`:", body.replace("\n    ", "\n  "), flags=re.M)
            )
    return "\n\n".join(parts)


def page() -> str:
    parts = [HEAD]
    for name, item in entries():
        depth = "##" if name.removeprefix("cr.").isidentifier() else "###"
        call = f"`{name}{signature(item)}`\n\n" if signature(item) else ""
        parts.append(f"{depth} {name}\n\n{call}{markdown(inspect.getdoc(item) or '')}\n")
    return "\n".join(parts)


if __name__ == "__main__":
    if "--check" not in sys.argv:
        PAGE.write_text(page(), "utf-8")
    elif PAGE.read_text("utf-8") != page():
        sys.exit("docs/api.md is out of date. Run scripts/make_reference.py.")
