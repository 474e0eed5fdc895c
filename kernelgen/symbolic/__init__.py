"""Spec to projector, Green function, potential and radial form, in exact arithmetic."""
