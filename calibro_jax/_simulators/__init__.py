"""Making ensembles: designs, the runner and the programs that it drives."""
