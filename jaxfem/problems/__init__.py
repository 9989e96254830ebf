"""Constraints, and one module for each kind of problem."""
