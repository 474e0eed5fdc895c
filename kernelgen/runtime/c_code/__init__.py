"""A C program, to which each kind of field adds its own tables and functions."""
