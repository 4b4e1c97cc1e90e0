"""The CPU kernel: the method of `_solver` in C++, and what loads and calls it."""
