name: div_free_3d
description: Divergence-free field in space.
coordinates: [x, y, z]
components: [u, v, w]
constraints:
  - div(u, v, w) = 0
