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
# Estimates of the noise's variance are this uncertain, and more so from few samples.
_NOISE_MARGIN = 1.2
# An outlier is off by at least this share of the fluctuations, of which the field follows up to two thirds.
_OUTLIER_SIZE = 0.3
# A sample is suspect if the field misses it by this many times the noise.
_SUSPECT_NOISE = 3.5
# Components are of unequal scale from this ratio on, and it matters if the fit moves one by this many times its noise.
_UNEQUAL, _NOISE_GAIN = 5.0, 1.5
# Noise of this share of the fluctuations is worth a better method.
_CLEAR_NOISE = 0.01
_NODES_IN_A_SLAB = 1 << 15


class Misfit:
    def __init__(self, kernel: Kernel, grid: Grid, values: Array, valid: Array, fitted: Array) -> None:
        """`values` and `fitted` have their components first. `values` is zero at the missing nodes."""
        self._kernel, self._grid, self._valid = kernel, grid, valid
        self._count = int(valid.sum())
        self._values, self._fitted = values, fitted
        self._mean = np.array([component.sum() for component in values]) / self._count
        self._lost, self._peaks, self._fluctuations = self._statistics()
        self._total = np.hypot(self._mean, self._fluctuations)
        self._sizes = component_sizes(kernel, grid.end - grid.origin, self._mean, self._fluctuations)

    @functools.cached_property
    def removed(self) -> Array:
        """The samples minus the fit."""
        removed: Array = np.subtract(self._values, self._fitted, order="C")
        removed *= self._valid
        return removed

    def report(self) -> FitReport:
        shares = tuple(self._shares(self._lost).tolist())
        missing = self._valid.size - self._count
        return FitReport(*removal(self._lost, self._total), missing, self._valid.size, None, shares)

    def warnings(self, boundary: str, split: bool) -> tuple[MisfitWarning, ...]:
        """A decomposition is meant to remove much, so only faults of the samples themselves are told of it."""
        with np.errstate(all="ignore"):
            found = self._repeated_end() if boundary == "periodic" else None
            much = not split and self._much_removed()
            found = found or self._inverted_mask()
            if much and not found:
                found = mislabelling(self._kernel, self.report(), self._grid.spacing, self._values, self._valid)
            if found:
                return (found,)
            faults = self._outliers() or self._unequal_scales()
            # A fault of the samples explains the misfit, unless the boundary may.
            violated = much and (boundary != "open" or not faults)
        return tuple(filter(None, (faults, violation(self._kernel, self.report(), boundary) if violated else None)))

    def hints(self) -> tuple[Message, ...]:
        if self._shares(self._lost).max() < _CLEAR_NOISE**2 / 10:
            return ()
        share = float(self._shares(np.minimum(self._noise, 2 * self._lost)).max() ** 0.5)
        cause = f"the data have noise of about {share:.0%} of their fluctuations, of which this method keeps up to half"
        return (Message(cause, (Option("method", "fit", "{} removes more"),)),) if share > _CLEAR_NOISE else ()

    @functools.cached_property
    def _noise(self) -> Array:
        return noise_levels(self._values, self._valid)

    def _statistics(self) -> Array:
        """For each component, the rms and the peak of what was removed, and the fluctuations. Slabs stay in cache."""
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
        if self._count > 0.98 * self._valid.size or self._count < 30 or (self._noise < 0.75 * self._total).any():
            return None
        return MisfitWarning(
            f"the {self._count} valid nodes hold only {'noise' if self._total.any() else 'zeros'}, "
            "so the mask may be inverted",
            "check which side of it has the field",
            Option("valid"),
        )

    def _outliers(self) -> MisfitWarning | None:
        least = _OUTLIER_SIZE * self._sizes
        if (self._peaks <= least / 3).all():
            return None
        limits = np.maximum(least / 3, _SUSPECT_NOISE * self._noise)
        suspects = np.asarray((abs(self.removed) > along(limits, 0, self.removed.ndim)).any(axis=0))
        nodes = outliers_among(suspects, self._values, self._valid, self._noise, least)
        if not len(nodes):
            return None
        first = ", ".join(f"{x:.6g}" for x in self._grid.origin + nodes[0] * self._grid.spacing)
        return MisfitWarning(
            f"{len(nodes)} of the samples look like outliers, the first at ({first}), and the sum spreads each "
            f"over its surroundings; {_removal(self._kernel, self.report())}",
            Option("method", "fit", "use {}, which leaves them out"),
            "mark them as missing",
        )

    def _unequal_scales(self) -> MisfitWarning | None:
        shares = self._shares(self._lost)
        for index in np.argsort(-shares):
            if shares[index] > 1e-3 and _UNEQUAL * self._sizes[index] < self._sizes.max():
                noise = self._noise
                moved = _NOISE_GAIN * noise[index] < self._lost[index] < noise.max()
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
        if self.report().removed_energy > MUCH_REMOVED:
            return True
        shares = self._shares(self._lost)
        margin = _NOISE_MARGIN + 5 / math.sqrt(self._count)
        return bool(shares.max() > MUCH_REMOVED and (shares - margin * self._shares(self._noise)).max() > MUCH_REMOVED)


def mislabelling(
    kernel: Kernel, report: FitReport, spacing: Array, values: Array, valid: Array
) -> MisfitWarning | None:
    """`values` lie on a regular grid, with their components first."""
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


def violation(kernel: Kernel, report: FitReport, boundary: str) -> MisfitWarning:
    edge = {"zero": ", or they do not vanish at the edge of the box", "periodic": ", or they are not periodic"}
    return MisfitWarning(
        f"{_removal(kernel, report)}: the data may not obey {kernel.name} (as with a plane through a 3D flow, a map "
        f"through a coil, or heavy noise){edge.get(boundary, '')}",
        *[Option("boundary", "open", "use {}")] * (boundary != "open"),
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
