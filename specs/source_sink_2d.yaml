name: source_sink_2d
description: Sources in proportion to the field, in the plane.
coordinates: [x, y]
components: [u, v]
parameters: {a: 1, b: 0}
constraints:
  - div(u, v) = a*u + b*v
