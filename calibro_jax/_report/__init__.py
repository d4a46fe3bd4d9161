"""Results in words, as text and as a page."""
