"""Savings that were measured: the calibrated baseline under the later conditions, less the meter."""
