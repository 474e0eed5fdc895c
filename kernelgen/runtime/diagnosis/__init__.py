"""Whether a fit has gone wrong, and the likely cause."""
