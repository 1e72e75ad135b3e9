"""What decides a traced program, as text that another process can repeat without tracing it.

The package's own code is known by its source. Nothing says what a user's function reads, so a
program that holds one has no signature.
"""

import dataclasses
import hashlib
import os
import sys
from functools import partial
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

_PACKAGE = __name__.partition(".")[0]
_FILES = sorted(map(str, Path(__file__).parents[1].rglob("*.py")))
_TRACED = ("components", "covariances", "families", "inference", "numerics", "priors", "solvers")
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")
_PLAIN = (type(None), bool, int, float, str, bytes, slice, np.generic, np.dtype)


class _Foreign(Exception):
    pass


def signature(*parts: Any) -> str | None:
    """A digest of functions, pytrees' structures and settings. None if any is not the package's."""
    try:
        if not _FILES or _source() != _AT_IMPORT:  # the files may not be the code that is running
            return None
        text = repr((_described(parts), _AT_IMPORT, _module_state(), _versions()))
    except (_Foreign, OSError, RecursionError):
        return None
    return hashlib.sha256(text.encode()).hexdigest()


def _source() -> list[tuple]:
    files = ((path, os.stat(path)) for path in _FILES)
    return [(path, about.st_size, about.st_ctime_ns) for path, about in files]


def _module_state() -> list[tuple]:
    """The numerical core's constants and functions, since a researcher may have replaced one."""
    core = tuple(f"{_PACKAGE}.{name}." for name in _TRACED)
    found = []
    for module in sorted(name for name in list(sys.modules) if name.startswith(core)):
        for name, value in list(vars(sys.modules[module]).items()):
            own = isinstance(value, type) and value.__module__ == module
            for each in (value, *vars(value).values()) if own else (value,):
                if isinstance(each, FunctionType):
                    if not (_is_own(each.__module__) or _is_library(each.__module__)):
                        raise _Foreign
                    found.append((name, each.__qualname__))
            if type(value) in (bool, int, float, tuple) and not name.startswith("__"):
                found.append((name, repr(value)))
    return found


def _versions() -> list[str | None]:
    return [getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES]


def _is_own(module: str | None) -> bool:
    return (module or "").partition(".")[0] == _PACKAGE


def _is_library(module: str | None) -> bool:
    root = (module or "builtins").partition(".")[0]
    return root in sys.stdlib_module_names or root in _LIBRARIES


def _described(x: Any) -> Any:
    if isinstance(x, _PLAIN):
        return repr(x)
    if isinstance(x, np.ndarray):
        return x.shape, x.dtype.str, x.tolist()
    if isinstance(x, Mesh):
        return x.axis_names, x.device_ids.tolist()
    if isinstance(x, jax.tree_util.PyTreeDef):
        return _described((x.node_data(), x.children()))
    if isinstance(x, tuple | list):
        return _described(type(x)), [*map(_described, x)]
    if isinstance(x, dict):
        return _described(list(x.items()))
    if isinstance(x, partial):
        return _described((x.func, x.args, x.keywords))
    if isinstance(x, MethodType):
        return _described((x.__func__, x.__self__))
    module, name = getattr(x, "__module__", None), getattr(x, "__qualname__", None)
    if isinstance(x, FunctionType) and _is_own(module):
        held = [cell.cell_contents for cell in x.__closure__ or ()]
        place = (module, name, x.__code__.co_firstlineno, x.__code__.co_code)
        return place, _described((held, x.__defaults__, x.__kwdefaults__))
    if name and (_is_own(module) or _is_library(module)):
        if isinstance(x, type) or getattr(sys.modules.get(module or ""), name, None) is x:
            return module, name
    elif _is_own(type(x).__module__):
        names = [f.name for f in dataclasses.fields(x)] if dataclasses.is_dataclass(x) else vars(x)
        return _described((type(x), {each: getattr(x, each) for each in names}))
    raise _Foreign


_AT_IMPORT = _source()
