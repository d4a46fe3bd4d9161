"""Many members with one simulator, and the population that they come from."""
