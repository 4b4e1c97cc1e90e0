"""What the methods share: the problem, its tableau and the checks. All for one problem."""
