"""The fit in time."""
