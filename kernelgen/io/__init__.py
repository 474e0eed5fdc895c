"""Reading gridded or scattered fields from files, and writing them. This package knows nothing of kernels."""
