"""Jobs on many frames: one by one, or in time."""
