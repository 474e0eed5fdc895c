"""The exact evidence, from a QR factorisation. It needs no patches, and keeps all the digits of clean data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.learning.evidence import Evidence
from kernelgen.runtime.regression.learning.parameters import Layout, Model, Parameters
from kernelgen.runtime.regression.learning.search import best_variances, settled_gain
from kernelgen.runtime.regression.noise.covariance import NoiseCovariance
from kernelgen.runtime.regression.noise.noise import Noise
from kernelgen.runtime.regression.noise.parameters import NoiseScale
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.solvers.by_qr import AmplitudePosterior, Triangle
from kernelgen.runtime.regression.tuning import TUNING


class ExactEvidence:
    """An `Evidence` for a prior without levels. Its one noise parameter is a factor on the `whitening` noise."""

    def __init__(self, model: Model, triangle: Triangle, whitening: Noise, importance: float) -> None:
        self._prior, self._readings, self._importance = model.prior, triangle.readings, importance
        noise_factor = float(model.noise.variances[0] / whitening.variances[0])
        self.posterior = AmplitudePosterior(triangle, model.prior.amplitude_variances, noise_factor)
        self.score = importance * (self.posterior.misfit + self.posterior.log_determinant)

    def newton_system(self) -> tuple[Array, Array]:
        prior, mean, root = self._prior, self.posterior.mean, self.posterior.root()
        #: (variances, amplitudes): the fraction of each amplitude's variance that each of the model's variances gives.
        shares = prior.term_variances[:, None] * prior.terms.profiles / np.maximum(prior.amplitude_variances, 1e-300)
        freedoms = 1 - np.vecdot(root, root)
        residual = self.posterior.misfit - mean @ mean
        gradient = np.append(shares @ (freedoms - mean**2), self._readings - freedoms.sum() - residual)
        # For the posterior covariance S and the whitened design D, Dᵀ C⁻¹ D = 1 − S. `residual` is what no term
        # explains.
        parts = np.vstack([shares * mean, -mean])
        information = -(parts @ root) @ (parts @ root).T
        information[:-1, :-1] += parts[:-1] @ parts[:-1].T
        information[-1, -1] += residual
        return self._importance * gradient, self._importance * information


class ExactFit(NamedTuple):
    model: Model
    #: It can be compared between priors, if the readings and the shape of the noise are the same.
    score: float
    #: The posterior mean of the amplitudes.
    amplitudes: Array


def exactly_learnt(
    layout: Layout,
    samples: Readings,
    walls: Sequence[Readings],
    noise: Noise,
    is_given: bool,
    start: Array | None = None,
) -> ExactFit:
    """Learns the terms' variances, from `start` if given, and one factor on `noise`.

    The walls must be weighted for that noise. If the noise `is_given` by the user, it is never lowered.
    """
    parameters = Parameters(replace(layout, noise=NoiseScale(noise, layout.sizes, is_given), group_sizes=0))
    of_walls = Triangle.of_walls(layout.terms, walls)
    of_all = Triangle.of_samples(layout.terms, samples, NoiseCovariance(samples, noise, slice(0))).joined(of_walls)
    # As in `conditioned_on_walls`, the evidence is
    # p(samples | walls) · (p(walls) / p(zeros at the walls))^wall_evidence_weight.
    of_zeros = of_walls._replace(matrix=of_walls.matrix * (np.arange(len(of_walls.matrix)) < layout.terms.size))
    triangles = [(of_all, 1.0)]
    if walls:
        triangles += [(of_walls, TUNING.wall_evidence_weight - 1), (of_zeros, -TUNING.wall_evidence_weight)]

    def evidence(model: Model) -> list[Evidence]:
        return [ExactEvidence(model, triangle, noise, importance) for triangle, importance in triangles]

    logs = parameters.beliefs.start.copy()
    if start is not None:
        logs[parameters.of_terms] = np.log(start)
    settled = settled_gain(of_all.readings - of_walls.readings)
    optimum = best_variances(parameters, evidence, settled, parameters.revived(logs))
    model = parameters.model(optimum.logs)
    mean = ExactEvidence(model, of_all, noise, 1.0).posterior.mean
    return ExactFit(model, optimum.score, np.sqrt(model.prior.amplitude_variances) * mean)
