"""Some pairs of features by name, and a seeded sample of the others. pairs.py can try them all."""

import random

import pairs
import pytest

NAMED = [
    ("species", "axisymmetric"),
    ("solved flow", "periodic"),
    ("calibration", "mpi"),
    ("accuracy", "resume"),
    ("nonlinear", "iterative"),
    ("iterative", "resume"),
    ("solved flow", "iterative"),
    ("periodic", "iterative"),
    ("axisymmetric", "auto"),
]


@pytest.mark.parametrize(
    "pair", dict.fromkeys([*NAMED, *pairs.REFUSED, *random.Random(0).sample(pairs.PAIRS, 16)]), ids=" with ".join
)
def test_a_pair_works_or_is_refused_by_name(pair, tmp_path):
    if "mpi" in pair:
        pytest.importorskip("mpi4py")
        if not pairs.MPIEXEC:
            pytest.skip("there is no mpiexec")
    pairs.check(pair, tmp_path)
