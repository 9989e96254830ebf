"""Smoothed aggregation: its aggregates on the host, and its values and cycle in JAX."""
