"""A callable field, however its coefficients were found."""
