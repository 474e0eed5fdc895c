name: wave_2d
description: Waves of speed c in a plane, such as sound.
coordinates: [x, y, t]
components: [u]
parameters: {c: 1}
constraints:
  - diff(u, t, 2) = c^2*laplacian(u)
