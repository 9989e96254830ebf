"""Topology, groups and places, geometry, generators, refinement and point location."""
