"""What a fit found."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.report import FitReport, removal
from kernelgen.runtime.regression.problem import Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionReport(FitReport):
    """The figures of a `FitReport` leave the outliers out."""

    #: Each component's standard deviation, as given or estimated.
    noise: Array
    #: The wavelength whose amplitude is halved.
    smoothing: float
    #: One for each sample.
    outliers: Array

    def __str__(self) -> str:
        noise = ", ".join(f"{level:.3g}" for level in self.noise)
        return f"noise {noise}, smoothing {self.smoothing:.3g}, outliers {self.outliers.sum()}; {super().__str__()}"


def report_of(problem: Problem) -> RegressionReport:
    samples = problem.samples
    used = samples.present & ~problem.outliers
    removed = problem.residuals() * used
    lost, whole = (np.array([linalg.norm(row) for row in one]) for one in (removed, samples.values * used))
    shares = (lost / problem.sizes) ** 2 / np.maximum(used.sum(axis=1), 1)
    given, root = samples.index >= 0, math.sqrt(used.any(axis=0).sum())
    return RegressionReport(
        *removal(lost / root, whole / root),
        int(np.sum(~given | ~problem.region.sampled[samples.index])),
        samples.index.size,
        None,
        tuple(shares.tolist()),
        noise=np.resize(problem.noise, len(problem.kernel.components)),
        smoothing=problem.wavelength,
        outliers=given & problem.outliers[samples.index],
    )
