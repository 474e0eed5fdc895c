"""A potential on the whole sphere, as a sum of spherical harmonics."""
