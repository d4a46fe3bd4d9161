"""What is written for later: saved fits, ArviZ's groups, CSV and ``results.json``."""
