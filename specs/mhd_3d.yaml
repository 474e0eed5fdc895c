name: mhd_3d
description: Divergence-free velocity and magnetic field.
coordinates: [x, y, z]
components: [u, v, w, Bx, By, Bz]
constraints:
  - div(u, v, w) = 0
  - div(Bx, By, Bz) = 0
