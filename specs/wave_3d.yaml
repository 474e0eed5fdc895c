name: wave_3d
description: Waves of speed c in space, such as sound.
coordinates: [x, y, z, t]
components: [u]
parameters: {c: 1}
constraints:
  - diff(u, t, 2) = c^2*laplacian(u)
