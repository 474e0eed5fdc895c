"""What a fit found."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.report import FitReport
from kernelgen.runtime.regression.problem import RegressionProblem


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


def report_of(problem: RegressionProblem) -> RegressionReport:
    samples, pilot = problem.samples, problem.pilot
    used = samples.present & ~pilot.outliers
    removed = (samples.values - problem.direct.task.samples.of(problem.fitted()[None])[0]) * used
    lost, whole = (np.array([linalg.norm(row) for row in one]) for one in (removed, samples.values * used))
    shares = (lost / pilot.sizes) ** 2 / np.maximum(used.sum(axis=1), 1)
    given = samples.index >= 0
    return RegressionReport(
        (math.hypot(*lost) / (math.hypot(*whole) or math.inf)) ** 2,
        math.hypot(*lost) / math.sqrt(used.any(axis=0).sum()),
        int(np.sum(~given | ~problem.region.sampled[samples.index])),
        samples.index.size,
        None,
        tuple(shares.tolist()),
        noise=np.resize(problem.noise, len(problem.kernel.components)),
        smoothing=problem.smoothing.wavelength,
        outliers=given & pilot.outliers[samples.index],
    )
