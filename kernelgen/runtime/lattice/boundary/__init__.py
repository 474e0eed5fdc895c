"""Turns samples with edges and gaps into the coefficients of a periodic lattice."""
