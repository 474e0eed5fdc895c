"""Sums of a law's exponential solutions."""
