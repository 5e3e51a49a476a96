from functools import cache

import pytest

from jaxeq import milp
from jaxeq.formats import load


@pytest.fixture(scope="session")
def solved():
    """A bundled case and its MILP equilibrium, solved once for all tests."""

    @cache
    def get(name):
        case = load(name)
        return case, milp.solve(case)

    return get
