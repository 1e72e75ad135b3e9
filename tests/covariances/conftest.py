import warnings

import pytest


@pytest.fixture(autouse=True)
def _quick_and_quiet(quick_compilation):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*degrees of a pole")
        yield
