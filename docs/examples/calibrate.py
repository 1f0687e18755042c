"""Recover a diffusion coefficient from probe data.

A tracer enters a column at x = 0, and eight probes read it at t = 1. The readings come from the closed form of Ogata
and Banks, with noise. The fit starts from a coefficient that is ten times too large.
"""

import numpy as np
from scipy.optimize import least_squares
from scipy.special import erfc

import ehdg_codegen as ehdg

TRUE_KAPPA, SPEED, NOISE = 0.03, 0.5, 0.002
PLACES = np.linspace(0.2, 0.9, 8)

width = 2 * np.sqrt(TRUE_KAPPA)
readings = (erfc((PLACES - SPEED) / width) + np.exp(SPEED * PLACES / TRUE_KAPPA) * erfc((PLACES + SPEED) / width)) / 2
readings += np.random.default_rng(0).normal(0, NOISE, len(PLACES))

probes = {f"probe{number}": [x] for number, x in enumerate(PLACES, 1)}
problem = ehdg.Problem(
    mesh={"box": [[0, 2]], "cells": 100},
    equation={"diffusion": "kappa", "velocity": SPEED},
    boundary={"xmin": {"value": 1}, "xmax": {"flux": 0}},
    members={"kappa": [0.3]},  # names the parameter; the model is given its values
    time={"end": 1, "steps": 50, "scheme": "bdf2"},
    probes=probes,
)
model = ehdg.Model(problem, outputs=list(probes))

# The unknown is the logarithm, which keeps the coefficient positive.
fit = least_squares(lambda logarithm: (model(np.exp(logarithm)) - readings) / NOISE, np.log([0.3]), diff_step=1e-6)
kappa = np.exp(fit.x[0])
error = kappa / np.linalg.norm(fit.jac)
print(f"kappa = {kappa:.5f} +- {error:.5f}; the readings were made with {TRUE_KAPPA}")
