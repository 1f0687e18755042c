"""The compilers that the C is promised to suit."""

import shutil

import pytest


@pytest.fixture(params=["gcc", "clang"])
def compiler(request):
    if not shutil.which(request.param):
        pytest.skip(f"{request.param} is not installed")
    return request.param


@pytest.fixture
def strict_flags():
    return ["-std=c11", "-Wall", "-Wextra", "-Werror"]
