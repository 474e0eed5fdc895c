name: acoustics_2d
description: Steady acoustics, with uniform pressure and divergence-free velocity.
coordinates: [x, y]
components: [u, v, p]
constraints:
  - grad(p) = 0
  - div(u, v) = 0
