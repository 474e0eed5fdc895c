name: saint_venant_2d
description: Compatible plane strain. exy is sqrt(2) times the tensor shear (Mandel).
coordinates: [x, y]
components: [exx, eyy, exy]
operators:
  - [Dy^2, Dx^2, -sqrt(2)*Dx*Dy]
shear: [exy]
