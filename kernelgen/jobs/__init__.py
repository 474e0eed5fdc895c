"""A kernel applied to frames, for the commands and for xarray alike."""
