from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
pytest.register_assert_rewrite("support.differences")  # so that a failure shows its numbers

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference numbers that may lie beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("needs the reference data in ../shared, which is not part of the project")
    return SHARED


@pytest.fixture
def quick_compilation():
    """For tests that compile many programs and hardly run them."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
