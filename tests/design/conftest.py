import warnings

import pytest
from support.tables import stations


@pytest.fixture(autouse=True)
def no_unexpected_warnings():
    """Every test also shows that it causes no warning but those it expects."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


@pytest.fixture
def frame():
    return stations()
