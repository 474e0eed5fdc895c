"""The fit to noisy or scattered samples: Gaussian process regression, with variances learnt from the samples.

Shapes use n for the samples, d for the coordinates, m for the field's components and P for the potential's. The
readings have one row for each component, or a single row if they are taken along given directions.

The first part of a field obeys the constraints, and the second is its complement. A score is −2 log of a probability,
so lower is better. `loo` abbreviates leave-one-out. docs/method.md describes the model.
"""
