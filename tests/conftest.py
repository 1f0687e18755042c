"""Helpers that every test may use."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.spatial import Delaunay

from ehdg_codegen.cli import main


@dataclass
class Done:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Runs the command in this process."""

    def run(*arguments):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return Done(status, *capsys.readouterr())

    return run


@pytest.fixture
def unstructured():
    """Makes the points and cells of a Delaunay mesh of the unit interval, square or cube, numbered at random."""

    def make(dim, count, seed=0):
        random = np.random.default_rng(seed)
        grid = np.stack(np.meshgrid(*[np.linspace(0, 1, count + 1)] * dim), axis=-1).reshape(-1, dim)
        points = grid + random.uniform(-0.25, 0.25, grid.shape) / count * (grid % 1 > 0)
        points = random.permutation(points)
        if dim == 1:
            order = np.argsort(points[:, 0])
            cells = np.column_stack([order[:-1], order[1:]])
        else:
            cells = Delaunay(points).simplices
        return {"points": points, "cells": random.permuted(random.permutation(cells), axis=1)}

    return make


@pytest.fixture
def sharing(monkeypatch):
    """Members share wherever they can, as they would on a mesh that is far larger than a test's."""
    monkeypatch.setattr("ehdg_codegen.solver.policy.work.SLACK", np.inf)
