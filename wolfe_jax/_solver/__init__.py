"""The solver in JAX: functions of one problem, written to be run under `vmap`.

Read `model/problem.py` first, then the pivot loop in `pivot/dual.py`, then `solve.py`.
"""
