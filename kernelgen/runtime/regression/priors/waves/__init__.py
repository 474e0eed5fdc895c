"""The term for a law's exponential solutions."""
