"""What follows from a velocity: pressure and wall shear."""
