"""Mesh files in, and result files out."""
