import gc
import os
from pathlib import Path

import jax
import pytest
from xdist.scheduler import LoadFileScheduling

from covreg_jax.runtime import compilation

jax.config.update("jax_enable_x64", True)
pytest.register_assert_rewrite("support.differences")  # so that a failure shows its numbers

SHARED = Path(__file__).parents[2] / "shared"

# Compiling is most of the tests' time. These values shorten it, and leave loops about as fast.
_LIGHT_AND_DEFAULT = {
    "xla_backend_optimization_level": (1, 3),
    "xla_llvm_disable_expensive_passes": (True, False),
    "xla_cpu_parallel_codegen_split_count": (1, 32),
}
_LIGHT = " ".join(f"--{name}={light}".lower() for name, (light, _) in _LIGHT_AND_DEFAULT.items())
_USERS_FLAGS = (
    os.environ.get("XLA_FLAGS", "").removeprefix(_LIGHT).strip()
)  # a worker inherits ours
os.environ["XLA_FLAGS"] = f"{_LIGHT} {_USERS_FLAGS}"
# Parts of the ids of tests that must see the code that users get.
_FULLY_OPTIMISED = ("test_compiler.py", "[README.md]", "[tutorial.md]", "on_the_gpus")
# Their files take a few seconds each, so they come last and the workers finish together.
_BRIEF = ("tests/design/", "tests/io/", "tests/numerics/", "tests/priors/")


class _ByFile(LoadFileScheduling):
    """A file's tests share fixtures and traced programs, but the manual's pages share nothing."""

    def _split_scope(self, nodeid):
        return nodeid if "test_manual.py" in nodeid else super()._split_scope(nodeid)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    return _ByFile(config, log) if config.getvalue("dist") == "loadfile" else None


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: (item.path not in slow, item.nodeid.startswith(_BRIEF)))
    # Tracing makes many objects, and each collection would walk all that the imports made.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def _full_optimisation(request):
    with pytest.MonkeyPatch.context() as patch:
        if any(part in request.node.nodeid for part in _FULLY_OPTIMISED):
            jax.devices()  # XLA reads its flags once, so only a subprocess sees the change
            patch.setenv("XLA_FLAGS", _USERS_FLAGS)
            for name, (_, default) in _LIGHT_AND_DEFAULT.items():
                patch.setitem(compilation._CPU_OPTIONS, name, default)
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference numbers that may lie beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("needs the reference data in ../shared, which is not part of the project")
    return SHARED


@pytest.fixture
def quick_compilation():
    """No optimisation, for tests that hardly run their programs: a sampler would lose by it."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
