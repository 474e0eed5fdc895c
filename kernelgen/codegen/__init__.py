"""Radial form to numexpr strings to module text."""
