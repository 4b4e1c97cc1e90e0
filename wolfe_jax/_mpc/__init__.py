"""Linear model predictive control, as a form on `solve`."""
