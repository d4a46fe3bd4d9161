"""Where the runs matter: closing in on the posterior, and choosing what to run and to emulate."""
