"""Clocks, zones, periods, and bringing one time axis to another."""
