name: hodge_second_order_3d
description: The second-order operator of the paper's generalized Helmholtz-Hodge example.
coordinates: [x, y, z]
components: [u, v, w]
operators:
  - [Dx^2 + Dy^2 - Dz^2, 2*Dx*Dz, 2*Dy*Dz]
