"""Numerical tools that know nothing of kernels: arguments, B-splines, threads and caches."""
