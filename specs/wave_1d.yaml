name: wave_1d
description: Waves of speed c along a line, such as sound.
coordinates: [x, t]
components: [u]
parameters: {c: 1}
constraints:
  - diff(u, t, 2) = c^2*laplacian(u)
