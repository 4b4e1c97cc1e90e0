"""The solver in JAX: functions of one problem, written to be run under `vmap`.

Read `problem.py` first, then the pivot loop in `dual.py`, then `solve.py` for the whole way.
"""
