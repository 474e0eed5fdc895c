"""Text to a validated Spec."""
