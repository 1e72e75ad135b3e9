import warnings

import pytest
from support import stand_ins


@pytest.fixture(scope="session")
def plane():
    """A fit with hostile names, and its grid."""
    model, frame, grid = stand_ins.plane()
    with warnings.catch_warnings(action="ignore"):  # of the two rows with no response
        return stand_ins.stand_in(model, frame), grid
