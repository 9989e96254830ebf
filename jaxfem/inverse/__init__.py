"""Fitting, regularisers, gradient checks and uncertainty."""
