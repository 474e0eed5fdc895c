"""Text files: bytes to labelled columns, and CSV out."""
