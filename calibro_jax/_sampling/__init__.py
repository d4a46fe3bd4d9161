"""Annealed importance sampling: knows a log-density and nothing about calibration."""
