"""Whole ensembles and what is learnt from them: runs, verification, statistics, sensitivity and calibration."""
