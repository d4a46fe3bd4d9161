"""From checked data to results: calibration, attribution, comparison and prediction."""
