name: magnetostatic_2d
description: Magnetic field in a plane without currents.
coordinates: [x, y]
components: [Bx, By]
constraints:
  - div(Bx, By) = 0
  - curl(Bx, By) = 0
