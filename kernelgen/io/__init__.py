"""Files to gridded or scattered fields and back. Knows nothing of kernels."""
