"""A derivative's active constraints, and its KKT system."""
