"""The posterior of one record as a pure function, for the calibrator and for the members of a fleet."""
