name: source_sink_3d
description: Sources in proportion to the field, in space.
coordinates: [x, y, z]
components: [u, v, w]
parameters: {a: 1, b: 0, c: 0}
constraints:
  - div(u, v, w) = a*u + b*v + c*w
