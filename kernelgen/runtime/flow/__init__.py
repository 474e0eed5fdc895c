"""Quantities that follow from a velocity field, such as the vorticity, the pressure, the wall shear and flow rates."""
