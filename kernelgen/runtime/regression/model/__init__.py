"""The Gaussian model of the readings: the prior of the field, and the noise. It holds no linear algebra."""
