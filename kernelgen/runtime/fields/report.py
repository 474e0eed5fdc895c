"""How well a fit explains its samples."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from kernelgen.common.tensors import Array


@dataclass(frozen=True)
class FitReport:
    """How well a fit explains its samples.

    Attributes:
        removed_energy: Σ|samples − fit|² / Σ|samples|² over the valid nodes.
        misfit: The rms of |samples − fit| over the valid nodes, in the data's units.
        missing_nodes: How many of the `nodes` have no sample.
        residual: The constraints applied to the fit, over the size of their terms. None if it is not smooth enough.
        removed_fluctuation: For each component, Σ(samples − fit)² / Σ(samples − their mean)². One that hardly varies
            is judged by the others.
    """

    removed_energy: float
    misfit: float
    missing_nodes: int
    nodes: int
    residual: float | None
    removed_fluctuation: tuple[float, ...] = ()

    def __str__(self) -> str:
        residual = "needs a higher ell" if self.residual is None else f"{self.residual:.1e} of its terms"
        shares = ", ".join(f"{100 * share:.3g}%" for share in self.removed_fluctuation)
        return (
            f"energy removed {100 * self.removed_energy:.3g}% (of the fluctuations: {shares}), "
            f"misfit {self.misfit:.3g} rms, "
            f"missing nodes {self.missing_nodes} of {self.nodes}, constraint residual {residual}"
        )


def removal(lost: Array, total: Array) -> tuple[float, float]:
    """(the removed energy, the misfit), from each component's rms of what was removed and of the samples."""
    return (math.hypot(*lost) / (math.hypot(*total) or math.inf)) ** 2, math.hypot(*lost)


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionReport(FitReport):
    """What `fit` found. The figures of a `FitReport` leave the outliers out.

    Attributes:
        noise: Each component's standard deviation, as given or estimated, with its correlated part.
        smoothing: The wavelength whose amplitude is halved.
        outliers: For each sample, whether it was left out.
        outlier_share: Σ|outliers|² / Σ|samples|².
        complement_share: Σ|complement|² / Σ|samples|² over the other samples. It is 0 if they obey the constraints.
        overlap: The share by which the noise's windows overlap, as given or found, or 0.
        stretch: How far the field's features reach along each axis, over the geometric mean of the axes.
        solver: "readings", "coefficients", "iterative", "frequencies" or "sources".
        time_scale: Of a series, the time after which the field is only half like itself. It is 0 for unrelated frames.
        has_walls: Whether the fit was given any `Wall`.
        held_out: The rms of the residuals of each sample's prediction from the others, over their predicted spread.
            It is near 1 if the model holds. A file from before version 0.3 has None, here and in `log_evidence`.
        log_evidence: The logarithm of the samples' probability density under the constraints, with whatever
            breaks them as noise. Of two laws for the same samples, the one with more is the likelier.
        parameters: For each name in `estimate`, its value and its standard error.
    """

    noise: Array
    smoothing: float
    outliers: Array
    outlier_share: float
    complement_share: float
    overlap: float
    stretch: tuple[float, ...]
    solver: str
    time_scale: float | None = None
    has_walls: bool = False
    held_out: float | None = None
    log_evidence: float | None = None
    parameters: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def __str__(self) -> str:
        noise, stretch = (", ".join(f"{number:.3g}" for number in numbers) for numbers in (self.noise, self.stretch))
        text = (
            f"noise {noise}, smoothing {self.smoothing:.3g}, outliers {self.outliers.sum()}; {super().__str__()}; "
            f"energy in the outliers {100 * self.outlier_share:.3g}%, in the complement "
            f"{100 * self.complement_share:.3g}%; overlap {self.overlap:.3g}, stretch {stretch}, solver {self.solver}"
        )
        if self.held_out is not None:
            text += f", held out {self.held_out:.2f}"
        if self.time_scale is not None:
            text += f", time scale {self.time_scale:.3g}"
        return text + "".join(f", {name} {value:.4g} ± {error:.2g}" for name, (value, error) in self.parameters.items())
