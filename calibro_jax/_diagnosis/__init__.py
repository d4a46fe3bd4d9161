"""What the misfit says: faults of the record, causes, hidden error, and the term that a model lacks."""
