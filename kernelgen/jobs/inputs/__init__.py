"""From what was read to what a job takes, for the commands and xarray alike."""
