"""The problem, its scaling, the tolerances and the answer."""
