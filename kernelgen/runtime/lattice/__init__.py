"""The methods for a regular grid: the spline, and the paper's sum."""
