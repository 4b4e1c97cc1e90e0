"""The tableau, the start, the pivot loop and iterative refinement."""
