"""The preparation of data between reading and fitting. The commands and the xarray functions share it."""
