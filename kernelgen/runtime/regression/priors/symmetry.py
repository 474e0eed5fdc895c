"""Averages a fitted field with its mirror image, which makes the symmetry exact. The box must be symmetric."""

from dataclasses import replace

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.exponentials.waves import Waves
from kernelgen.runtime.fields.sources.layers import Clearance, Layer
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.regression.inputs.mirrors import Mirror
from kernelgen.runtime.regression.priors.terms import Contribution


def of_spline(coefficients: Array, operator: Operator, mirror: Mirror) -> Array:
    """The symmetrised coefficients (*sizes, P) of a potential's spline, whose knots are evenly spaced over the box."""
    return np.asarray((coefficients + np.flip(coefficients, mirror.axis) @ _on_potential(operator, mirror).T) / 2)


def of_terms(terms: Contribution, mirror: Mirror) -> Contribution:
    affine = np.asarray(terms.affine)
    image = mirror.signs[:, None] * np.c_[affine[:, :1], mirror.points(affine[:, 1:])]
    sources = [_of_layer(layer, strengths, mirror) for layer, strengths in terms.sources]
    return Contribution(sources, (affine + image) / 2, [_of_waves(waves, mirror) for waves in terms.waves])


def of_clearance(clearance: Clearance, mirror: Mirror) -> Clearance:
    """The region that is clear of the sources and of their images."""
    normals, inner, rim = (
        np.vstack([points, mirror.points(points)])
        for points in (clearance.normals, clearance.inner_sources, clearance.rim_samples)
    )
    return Clearance(normals, np.tile(clearance.heights, 2), inner, rim)


def _of_layer(layer: Layer, strengths: Array, mirror: Mirror) -> tuple[Layer, Array]:
    by_column = strengths.reshape(layer.shape)
    both = np.hstack([by_column, _on_potential(layer.family.operator, mirror) @ by_column]) / 2
    return replace(layer, positions=np.vstack([layer.positions, mirror.points(layer.positions)])), both.ravel()


def _of_waves(waves: Waves, mirror: Mirror) -> Waves:
    image = replace(waves, vectors=mirror.points(waves.vectors))
    # Each wave's phase is measured from a corner of the box, and its image may use a corner that is not the mirrored
    # one.
    shifts = np.exp(np.sum(image.vectors * (image.corners - mirror.points(waves.corners)), axis=1))
    polarisations = np.vstack([waves.polarisations, waves.polarisations * mirror.signs * shifts[:, None, None]]) / 2
    vectors = np.vstack([waves.vectors, image.vectors])
    return replace(waves, vectors=vectors, polarisations=polarisations, axes=np.tile(waves.axes, 2))


def _on_potential(operator: Operator, mirror: Mirror) -> Array:
    matrix = mirror.on_potential(operator)
    assert matrix is not None, "the symmetry was checked on reading"
    return matrix
