"""The JAX solver on a GPU: run on one, or compiled for one and counted by `budgets`."""
