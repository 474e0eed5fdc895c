name: magnetostatic_3d
description: Magnetic field without currents, as in a magnet's bore.
coordinates: [x, y, z]
components: [Bx, By, Bz]
constraints:
  - div(Bx, By, Bz) = 0
  - curl(Bx, By, Bz) = 0
