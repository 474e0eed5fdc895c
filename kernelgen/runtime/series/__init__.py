"""The fit of a time series as one field in space and time."""
