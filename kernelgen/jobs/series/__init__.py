"""Jobs on many frames, which are fitted one by one or together as a series in time."""
