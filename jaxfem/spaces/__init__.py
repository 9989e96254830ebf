"""Node numbering, function spaces, functions, coefficients and interpolation."""
