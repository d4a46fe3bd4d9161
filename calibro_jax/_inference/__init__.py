"""From checked inputs to a `FittedModel`."""
