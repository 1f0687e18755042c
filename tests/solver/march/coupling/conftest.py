import pytest


@pytest.fixture(autouse=True)
def _sharing(sharing):
    pass
