"""Priorities and paths, which call the one solver."""
