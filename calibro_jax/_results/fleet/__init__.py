"""Functions of a `FleetModel`: tables, warnings, predictions, savings and comparison."""
