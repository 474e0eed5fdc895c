"""What a fit removed from gridded samples, and whether that is more than their noise."""

import functools
import itertools
import math

import numpy as np
from scipy import linalg

from kernelgen.common.messages import Message, Option
from kernelgen.common.tensors import Array, along
from kernelgen.errors import MisfitWarning
from kernelgen.runtime.diagnosis.rearrangements import fitting_changes, transpositions
from kernelgen.runtime.diagnosis.roughness import noise_levels, outliers_among, repeats_its_end
from kernelgen.runtime.diagnosis.sizes import component_sizes
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.report import FitReport, RegressionReport, removal
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics import threads

#: Removing more than this share of the data's energy, or of a component's fluctuations, draws a warning.
MUCH_REMOVED = 0.05
# The estimate of the noise's variance from n samples may be too low by the factor 1.2 + 5 / √n.
_NOISE_MARGIN, _SMALL_SAMPLE_MARGIN = 1.2, 5
# An outlier is off by at least this share of the fluctuations. The field follows up to two thirds of that, so its
# residual is at least a third.
_OUTLIER_SIZE = 0.3
# A sample is tested as an outlier only if its residual is also over this many times the noise.
_SUSPECT_NOISE = 3.5
# Components are of unequal scale if their sizes, and their noises, differ by more than this factor.
_UNEQUAL = 5.0
# That matters if the fit moves the small one by over this many times its noise, and by this share of its variance.
_NOISE_GAIN, _NOTICEABLE_SHARE = 1.5, 1e-3
# An inverted mask is suspected only if at most this share of the nodes is valid, and at least this many.
_MOST_VALID_SHARE, _FEWEST_VALID_NODES = 0.98, 30
# A component is only noise if the estimated noise is at least this share of its rms.
_ONLY_NOISE = 0.75
# Noise above this share of the fluctuations draws a hint to use the fit.
_CLEAR_NOISE = 0.01
_NODES_IN_A_SLAB = 1 << 15


class Misfit:
    """The residuals of a field on a regular grid, and the report, warnings and hints that follow from them."""

    def __init__(self, kernel: Kernel, grid: Grid, values: Array, valid: Array, fitted: Array) -> None:
        """`values` and `fitted` have their components first. `values` is zero at the missing nodes."""
        self._kernel, self._grid, self._valid = kernel, grid, valid
        self._count = int(valid.sum())
        self._values, self._fitted = values, fitted
        self._mean = np.array([component.sum() for component in values]) / self._count
        self._residual_rms, self._largest_residuals, self._fluctuations = self._statistics()
        self._sample_rms = np.hypot(self._mean, self._fluctuations)
        self._sizes = component_sizes(kernel, grid.end - grid.origin, self._mean, self._fluctuations)

    @functools.cached_property
    def removed(self) -> Array:
        """The samples minus the fit."""
        removed: Array = np.subtract(self._values, self._fitted, order="C")
        removed *= self._valid
        return removed

    def report(self) -> FitReport:
        shares = tuple(self._shares(self._residual_rms).tolist())
        missing = self._valid.size - self._count
        return FitReport(*removal(self._residual_rms, self._sample_rms), missing, self._valid.size, None, shares)

    def warnings(self, boundary: str, split: bool) -> tuple[MisfitWarning, ...]:
        """Names the likeliest cause of a bad fit.

        A decomposition (`split`) is meant to remove much, so it is warned only of faults in the samples themselves.
        """
        with np.errstate(all="ignore"):
            found = self._repeated_end() if boundary == "periodic" else None
            is_much_removed = not split and self._much_removed()
            found = found or self._inverted_mask()
            if is_much_removed and not found:
                found = mislabelling_warning(self._kernel, self.report(), self._grid.spacing, self._values, self._valid)
            if found:
                return (found,)
            fault = self._outliers() or self._unequal_scales()
        warnings = [fault] if fault else []
        # On an open box, a fault of the samples explains the misfit. Any other boundary may be a second cause.
        if is_much_removed and (boundary != "open" or not fault):
            warnings.append(violation_warning(self._kernel, self.report(), boundary))
        return tuple(warnings)

    def hints(self) -> tuple[Message, ...]:
        """Suggests the fit for noisy data. The noise is estimated only if the residuals are large enough to hold it."""
        if self._shares(self._residual_rms).max() < _CLEAR_NOISE**2 / 10:
            return ()
        share = float(self._shares(np.minimum(self._noise, 2 * self._residual_rms)).max() ** 0.5)
        cause = f"the data have noise of about {share:.0%} of their fluctuations, of which this method keeps up to half"
        return (Message(cause, (Option("method", "fit", "{} removes more"),)),) if share > _CLEAR_NOISE else ()

    @functools.cached_property
    def _noise(self) -> Array:
        return noise_levels(self._values, self._valid)

    def _statistics(self) -> Array:
        """Returns three rows: each component's rms residual, largest residual and fluctuations.

        The grid is read in slabs that stay in cache.
        """
        valid, complete = self._valid, self._count == self._valid.size
        slabs = threads.blocks(len(valid), _NODES_IN_A_SLAB * len(valid) // valid.size)
        found = np.empty((3, len(self._values), len(slabs)))

        def measure(number: int) -> None:
            slab = slabs[number]
            chosen = Ellipsis if complete else valid[slab]
            for index, mean in enumerate(self._mean):
                values = self._values[index, slab][chosen]
                with np.errstate(over="ignore", invalid="ignore"):
                    removed, deviations = (values - self._fitted[index, slab][chosen]).ravel(), (values - mean).ravel()
                lost, spread = (linalg.norm(one, check_finite=False) for one in (removed, deviations))
                found[:, index, number] = lost, abs(removed).max(initial=0), spread

        threads.each(measure, range(len(slabs)))
        lost, spread = np.hypot.reduce(found[::2], axis=-1) / math.sqrt(self._count)
        return np.array([lost, found[1].max(axis=-1), spread])

    def _shares(self, amounts: Array) -> Array:
        """(amount / size)² for each component, or 0 for one of size zero."""
        return np.asarray((amounts / np.where(self._sizes > 0, self._sizes, np.inf)) ** 2)

    def _repeated_end(self) -> MisfitWarning | None:
        names = [
            name
            for axis, name in enumerate(self._kernel.coordinates)
            if repeats_its_end(self._values, self._valid, axis)
        ]
        if not names:
            return None
        return MisfitWarning(
            f"the last node along {' and '.join(names)} repeats the first, so the period is one step too long",
            "leave the repeated end out",
        )

    def _inverted_mask(self) -> MisfitWarning | None:
        if self._count > _MOST_VALID_SHARE * self._valid.size or self._count < _FEWEST_VALID_NODES:
            return None
        if (self._noise < _ONLY_NOISE * self._sample_rms).any():
            return None
        return MisfitWarning(
            f"the {self._count} valid nodes hold only {'noise' if self._sample_rms.any() else 'zeros'}, "
            "so the mask may be inverted",
            "check which side of it has the field",
            Option("valid"),
        )

    def _outliers(self) -> MisfitWarning | None:
        least = _OUTLIER_SIZE * self._sizes
        if (self._largest_residuals <= least / 3).all():
            return None
        limits = np.maximum(least / 3, _SUSPECT_NOISE * self._noise)
        suspects = np.asarray((abs(self.removed) > along(limits, 0, self.removed.ndim)).any(axis=0))
        nodes = outliers_among(suspects, self._values, self._valid, self._noise, least)
        if not len(nodes):
            return None
        first = ", ".join(f"{x:.6g}" for x in self._grid.origin + nodes[0] * self._grid.spacing)
        return MisfitWarning(
            f"{len(nodes)} of the samples look like outliers, the first at ({first}), and this method spreads each "
            f"over its surroundings; {_removal(self._kernel, self.report())}",
            Option("method", "fit", "use {}, which leaves them out"),
            "mark them as missing",
        )

    def _unequal_scales(self) -> MisfitWarning | None:
        shares = self._shares(self._residual_rms)
        for index in np.argsort(-shares):
            if shares[index] > _NOTICEABLE_SHARE and _UNEQUAL * self._sizes[index] < self._sizes.max():
                noise = self._noise
                moved = _NOISE_GAIN * noise[index] < self._residual_rms[index] < noise.max()
                if moved and _UNEQUAL * noise[index] < noise.max():
                    small, large = (self._kernel.components[i] for i in (index, noise.argmax()))
                    return MisfitWarning(
                        f"the components are of unequal scale, and the noise of {large} leaks into the far smaller "
                        f"{small}, which moved by {100 * shares[index] ** 0.5:.0f}% of its fluctuations",
                        Option("method", "fit", "use {}, which weights them"),
                        "rescale the coordinates and components to be alike",
                    )
        return None

    def _much_removed(self) -> bool:
        """Whether much of the energy was removed, or much more of some component's variance than its noise explains."""
        if self.report().removed_energy > MUCH_REMOVED:
            return True
        shares = self._shares(self._residual_rms)
        margin = _NOISE_MARGIN + _SMALL_SAMPLE_MARGIN / math.sqrt(self._count)
        return bool(shares.max() > MUCH_REMOVED and (shares - margin * self._shares(self._noise)).max() > MUCH_REMOVED)


def mislabelling_warning(
    kernel: Kernel, report: FitReport, spacing: Array, values: Array, valid: Array
) -> MisfitWarning | None:
    """A warning if the data would obey the constraints with other axes, signs or units, and otherwise None.

    `values` lie on a regular grid, with their components first.
    """
    changes = fitting_changes(kernel, spacing, values / abs(values).max(), valid)
    if not changes:
        return None
    warning = MisfitWarning(
        f"{_removal(kernel, report)}, but the data would obey {kernel.name} with {', or with '.join(changes)}",
        "check how they were exported and read",
        Option("axis_order"),
        Option("columns"),
    )
    pairs = itertools.combinations(kernel.coordinates, 2)
    warning.transposed = next((pair for pair in pairs if set(transpositions(*pair)) & set(changes)), None)
    return warning


def violation_warning(kernel: Kernel, report: FitReport, boundary: str) -> MisfitWarning:
    """The warning that much was removed, for when no particular cause was found."""
    edge = {"zero": ", or they do not vanish at the edge of the box", "periodic": ", or they are not periodic"}
    remedies = [] if boundary == "open" else [Option("boundary", "open", "use {}")]
    return MisfitWarning(
        f"{_removal(kernel, report)}: the data may not obey {kernel.name} (as with a plane through a 3D flow, a map "
        f"through a coil, or heavy noise){edge.get(boundary, '')}",
        *remedies,
        "see what was removed with decompose",
    )


def _removal(kernel: Kernel, report: FitReport) -> str:
    worst = int(np.argmax(report.removed_fluctuation))
    text = (
        f"{_percent(report.removed_energy)} of the data's energy was removed, and "
        f"{_percent(report.removed_fluctuation[worst])} of the fluctuations of {kernel.components[worst]}"
    )
    if isinstance(report, RegressionReport) and report.outliers.any():
        text += f", beside outliers with {_percent(report.outlier_share)} of the energy"
    return text


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"
