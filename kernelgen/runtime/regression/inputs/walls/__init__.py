"""Walls: as points, or as surfaces from a mask or a file."""
