"""The likelihoods, a file each. `interface` says what they offer, and `registry` lists those with names."""
