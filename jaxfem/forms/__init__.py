"""Forms, their assembly, integrals and norms."""
