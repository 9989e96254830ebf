"""A supernodal factorisation: ordered and scheduled on the host, and run in JAX."""
