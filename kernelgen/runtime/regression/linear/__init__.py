"""Penalised least squares for a spline potential, at one given smoothing."""
