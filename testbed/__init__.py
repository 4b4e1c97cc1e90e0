"""Seeded problems, and NumPy's verdict on answers, shared by the tests and the benchmarks."""
