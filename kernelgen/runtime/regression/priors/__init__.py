"""The prior of the field, as a sum of independent terms. No term depends on a solver."""
