"""Files to gridded fields and back. Knows nothing of kernels."""
