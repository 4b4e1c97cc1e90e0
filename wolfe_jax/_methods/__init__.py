"""The pivoting methods, each for one problem."""
