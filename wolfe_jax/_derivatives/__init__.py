"""The tangent rules, which go around the solver and never through it."""
