"""The fit to noisy or scattered samples: what to fit, how smoothly, and what to leave out."""
