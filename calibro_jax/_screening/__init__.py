"""What of a record can be fitted: suspect readings, slips of unit, and the steps that a user leaves out."""
