"""Running a user's own Python file. Only a flag leads here: never a config or a saved fit."""

import sys
import traceback
from pathlib import Path
from types import ModuleType

from covreg_jax.errors import CovregError
from covreg_jax.io.source import local_file
from covreg_jax.runtime.machine import float64


def run_plugin(path: Path) -> None:
    file = local_file(path)
    module = ModuleType(f"covreg_plugin_{file.stem}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module  # where a dataclass looks for its module
    try:
        with float64():
            exec(compile(file.read_bytes(), file, "exec"), vars(module))
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(file)]
        place = f" in line {lines[-1]}" if lines else ""
        raise CovregError(
            f"The plugin {path} failed{place}: {type(error).__name__}: {error}"
        ) from None
