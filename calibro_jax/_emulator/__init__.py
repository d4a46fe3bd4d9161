"""From runs to a function of the parameters (Monari, section 2.1.1, Simulation model)."""
