"""EnergyPlus models: their input files, their runs and their outputs."""
