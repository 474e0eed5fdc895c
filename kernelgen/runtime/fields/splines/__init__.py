"""A potential that is a tensor B-spline."""
