"""Whether a finished fit is consistent with its own model, and the likely cause if it is not."""
