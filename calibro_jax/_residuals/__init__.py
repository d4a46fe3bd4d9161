"""What the misfit says: its causes, its structure in time, and the error that it hides."""
