"""Results as plots, words and a page."""
