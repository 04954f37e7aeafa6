import pytest


def over_seeds(total, quick):
    """Gives a test its `seeds`: the first few in `make test`, and the others in `make test-slow`."""
    others = pytest.param(range(quick, total), marks=pytest.mark.slow, id="the others")
    return pytest.mark.parametrize("seeds", [pytest.param(range(quick), id="the first"), others])
