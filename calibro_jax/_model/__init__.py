"""The densities of the measurements (Monari, section 2.1.2, Observation model)."""
