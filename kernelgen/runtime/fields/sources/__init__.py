"""Sums over point sources and currents."""
