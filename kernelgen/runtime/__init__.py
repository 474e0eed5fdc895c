"""Loads generated modules and applies their kernels to samples. Needs neither sympy nor jinja2."""
