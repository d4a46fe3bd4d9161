"""What the command line does: whole studies, from their files to their reports."""
