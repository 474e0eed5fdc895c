"""The fit of solutions that no potential gives, as sums over sources outside the samples."""
