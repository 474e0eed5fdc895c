"""Turns a field, newly fitted or loaded, into the variables of a file or a Dataset."""
