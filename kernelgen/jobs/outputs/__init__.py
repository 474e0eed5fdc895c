"""From a fitted field to the variables of a file or a Dataset, whether it is fresh or was saved."""
