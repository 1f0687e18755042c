"""Draws the random fields of the bundled problem `groundwater`: python benchmarks/groundwater_field.py"""

from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

import ehdg_codegen as ehdg

MEMBERS, LENGTH, SEED = 64, 120.0, 0
MESH = {"box": [[0, 1000], [0, 600]], "cells": [40, 24]}
TARGET = Path(__file__).parents[1] / "ehdg_codegen" / "examples" / "groundwater_logk.npy"


def draw() -> np.ndarray:
    """(members, points): Gaussian fields of unit variance, with the Matérn covariance of smoothness 3/2."""
    plain = {"equation": {"diffusion": 1}, "boundary": {"default": {"value": 0}}, "time": {"steady": True}}
    points = ehdg.Problem(mesh=MESH, **plain).points
    distance = np.sqrt(3) * cdist(points, points) / LENGTH
    factor = np.linalg.cholesky((1 + distance) * np.exp(-distance))
    return np.random.default_rng(SEED).standard_normal((MEMBERS, len(points))) @ factor.T


if __name__ == "__main__":
    np.save(TARGET, draw().astype(np.float32))
