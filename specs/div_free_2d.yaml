name: div_free_2d
description: Divergence-free field in the plane.
coordinates: [x, y]
components: [u, v]
constraints:
  - div(u, v) = 0
