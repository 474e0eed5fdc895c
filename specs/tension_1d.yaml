name: tension_1d
description: Generalized B-spline in one dimension, for fields with v' = 2u.
coordinates: [x]
components: [u, v]
operators:
  - [2, Dx]
