"""The noise of the readings, as terms that add up."""
