"""Sample the posterior of a rod's conductivity with emcee, from the temperature at its heated end."""

import emcee
import numpy as np

import ehdg_codegen as ehdg

SEEN, NOISE, LOW, HIGH = 0.7, 0.025, 0.5, 3

rod = ehdg.Problem(
    mesh={"box": [[0, 1]], "cells": 8},
    equation={"diffusion": "k"},
    boundary={"xmin": {"value": 0}, "xmax": {"flux": -1}},
    members={"k": [1]},
    time={"steady": True},
    probes={"end": [1]},
)
model = ehdg.Model(rod, ["end"])


def log_posterior(rows):
    """Of all walkers at once, which is much cheaper than a call for each. The prior is uniform."""
    inside = np.clip(rows, LOW, HIGH)
    return np.where((rows == inside).all(axis=1), -(((model(inside)[:, 0] - SEEN) / NOISE) ** 2) / 2, -np.inf)


sampler = emcee.EnsembleSampler(64, 1, log_posterior, vectorize=True)
random = np.random.RandomState(0)
sampler.run_mcmc(emcee.State(random.uniform(1, 2, (64, 1)), random_state=random.get_state()), 150)
k = sampler.get_chain(discard=50, flat=True)
print(f"k = {k.mean():.3f} +- {k.std():.3f}")
