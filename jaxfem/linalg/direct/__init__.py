"""A multifrontal factorisation: ordered and scheduled on the host, and run in JAX."""
