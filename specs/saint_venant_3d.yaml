name: saint_venant_3d
description: Compatible strain. eyz, exz and exy are sqrt(2) times the tensor shear (Mandel).
coordinates: [x, y, z]
components: [exx, eyy, ezz, eyz, exz, exy]
operators:
  - [0, Dz^2, Dy^2, -sqrt(2)*Dy*Dz, 0, 0]
  - [Dz^2, 0, Dx^2, 0, -sqrt(2)*Dx*Dz, 0]
  - [Dy^2, Dx^2, 0, 0, 0, -sqrt(2)*Dx*Dy]
shear: [eyz, exz, exy]
