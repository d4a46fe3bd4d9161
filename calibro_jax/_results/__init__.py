"""Functions of a `FittedModel`: tables, warnings, comparisons, predictions and pytrees."""
