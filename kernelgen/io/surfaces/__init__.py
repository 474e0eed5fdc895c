"""Triangulated surfaces, such as a vessel's wall."""
