"""The callable field, which is the same whichever method found its coefficients."""
