"""Whether a finished fit bears out its model, and the likely cause if it does not."""
