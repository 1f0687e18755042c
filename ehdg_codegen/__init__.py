"""Ensembles of convection-diffusion problems, solved by the ensemble HDG method in generated C."""

__version__ = "0.1.0"
