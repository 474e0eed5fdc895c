"""A map in (r, z). The fit cleans it in its own plane, and the lattice constrains the revolved field."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kernelgen.common.choices import SHEAR_FACTORS
from kernelgen.common.tensors import Array, mesh
from kernelgen.io.transforms.cylinders import turned_about_z
from kernelgen.jobs.derived import unconstrained
from kernelgen.jobs.methods import Fitting, Parts, Prepared
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.fields.error_bars import DRAWS
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.fields.report import RegressionReport, removal
from kernelgen.runtime.fields.solution import LatticeFit
from kernelgen.runtime.fitted import FittedField
from kernelgen.runtime.fitting import fit_quietly
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.lattice.interpolant import InterpolatedPart
from kernelgen.runtime.lattice.problem import LatticeProblem
from kernelgen.runtime.regression.checking.diagnostics import Warnings
from kernelgen.runtime.regression.inputs.options import FitOptions
from kernelgen.runtime.regression.tuning import ROUND_OFF

# The lattice is this many times finer than the map, up to so many nodes.
_FINER, _MOST_NODES = 2, 56**3


def can_revolve(kernel: Kernel, settings: Settings) -> bool:
    """Whether all that is asked of a revolved map is the same on every ring."""
    plain = replace(settings.fit, noise=None, smoothing=None, outliers=True).is_unused and settings.boundary == "open"
    served = "open" in kernel.boundaries and not (kernel.sources or kernel.dispersion)
    return served and plain and not settings.in_time and np.asarray(settings.fit.noise).size == 1


@dataclass(frozen=True, kw_only=True)
class _RevolvedParts(Parts):
    plane: FittedField
    #: (the plane fit's components, all).
    measured: Array
    ranks: Sequence[int]
    #: From a field of the plane to the parts in space.
    revolve: Callable[[ConstrainedField], list[ConstrainedField]]

    def draws(self) -> Iterable[Sequence[ConstrainedField]]:
        return map(self.revolve, self.plane.draws(DRAWS))

    def std(self, points: Array) -> Array:
        """The plane fit's, which the constraints can only lower. Beyond the map they are those of its rim."""
        places, angles = _meridian(points.reshape(-1, 3))
        axes = self.plane.on_grid()[0]
        errors = (
            self.plane.std(np.clip(places, [line.min() for line in axes], [line.max() for line in axes]))
            @ self.measured
        )
        parts = [_turned(errors * unit_vector, self.ranks, angles) for unit_vector in np.eye(errors.shape[1])]
        return np.asarray(np.linalg.norm(parts, axis=0).reshape(*points.shape[:-1], -1))


class _PlaneFit(NamedTuple):
    field: FittedField
    warnings: Warnings
    #: For each revolved sample, the sample of this fit of which it is a copy.
    rings: Array
    #: (this fit's components, all).
    measured: Array


class RingFitting(Fitting):
    """The revolved samples themselves are fitted. The copies on a ring share the weight of one sample."""

    def __call__(self, frame: Prepared) -> Parts:
        parts = super().__call__(frame)
        if not isinstance(report := parts.report, RegressionReport) or not self._shares_weights(frame):
            return parts
        copies = np.median(_copies(frame.samples.points[frame.samples.kept]))
        return replace(parts, report=replace(report, noise=report.noise / np.sqrt(copies)))

    def _shares_weights(self, frame: Prepared) -> bool:
        return not frame.beams and np.size(self._options.noise) <= frame.values.shape[-1]  # type: ignore[arg-type]

    def arguments(self, frame: Prepared) -> tuple[Any, Array, FitOptions]:
        places, values, options = super().arguments(frame)
        if not self._shares_weights(frame):
            return places, values, options
        noise = options.noise
        if noise is None:  # the copies would pass for proof that there is none
            found = self._plane_fit(places, values, FitOptions(outliers=options.outliers)).field.report.noise
            noise = np.sqrt(np.mean(found**2)) if len(self._ranks) == 1 else np.max(found)
        noises = np.sqrt(_copies(places))[:, None] * np.broadcast_to(noise, values.shape)
        return places, values, replace(options, noise=noises)

    def _plane_fit(self, points: Array, values: Array, options: FitOptions) -> _PlaneFit:
        """Of the map itself, without constraints."""
        places, angles = _meridian(points)
        unturned = _turned(values, self._ranks, -angles)
        # Most maps have no swirl.
        sizes = np.nan_to_num(abs(unturned)).max(axis=0)
        measured = np.eye(len(sizes))[sizes >= ROUND_OFF * sizes.max()]
        values = unturned[:, measured.any(axis=0)]
        step = 1e-9 * abs(places).max()
        distinct = [
            np.unique(np.rint(coordinate / step), return_index=True, return_inverse=True) for coordinate in places.T
        ]
        axes = tuple(coordinate[first] for coordinate, (_, first, _) in zip(places.T, distinct, strict=True))
        nodes = distinct[0][2] * len(axes[1]) + distinct[1][2]
        _, first, rings = np.unique(nodes, return_index=True, return_inverse=True)
        given: Any = places[first]
        plane_values = values[first]
        if math.prod(map(len, axes)) <= 2 * len(first):
            plane_values = np.full((*map(len, axes), values.shape[1]), np.nan)
            plane_values.reshape(-1, values.shape[1])[nodes], given, rings = values, axes, nodes
        free = unconstrained(self.kernel, self.kernel.components[: values.shape[1]], ("r", "z"))
        options = replace(options, box=[(line.min() - step, line.max() + step) for line in axes])
        return _PlaneFit(
            *fit_quietly(free, given, plane_values, options, math.nan, self._settings.workers), rings, measured
        )


class Revolving(RingFitting):
    def __call__(self, frame: Prepared) -> Parts:
        settings, points = self._settings, frame.samples.points
        places = _meridian(points)[0]
        plane, found, rings, measured = self._plane_fit(points, frame.values, Fitting.arguments(self, frame)[2])
        low, high = np.array([(-places[:, 0].max(),) * 2 + (places[:, 1].min(),), places.max(axis=0)[[0, 0, 1]]])
        step = math.sqrt(np.prod(np.ptp(places, axis=0)) / (rings.max() + 1)) / _FINER
        step = max(step, (np.prod(high - low) / _MOST_NODES) ** (1 / 3))
        axes = [np.linspace(a, b, max(round((b - a) / step), 8) + 1) for a, b in zip(low, high, strict=True)]
        nodes, turns = _meridian(mesh(axes).reshape(-1, 3))
        problem, is_sampled = LatticeProblem(self.kernel, axes, "open", "spline", settings.workers), plane._reach(nodes)

        def solved(field: ConstrainedField) -> list[LatticeFit]:
            values = _turned(np.where(is_sampled[:, None], field(nodes) @ measured, np.nan), self._ranks, turns)
            return list(problem.solve(values.reshape(*map(len, axes), -1), settings.split))

        def as_fields(fits: Sequence[LatticeFit]) -> list[ConstrainedField]:
            return [InterpolatedPart.of(problem, one, self.fill_value) for one in fits]

        fields = as_fields(fitted := solved(plane))
        report = replace(
            plane.report, outliers=plane.report.outliers.ravel()[rings], noise=plane.report.noise @ measured
        )
        kept = frame.values[~report.outliers]
        lost = np.sqrt(np.nanmean((kept - fields[0](points[~report.outliers])) ** 2, axis=0))
        energy, misfit = removal(lost, np.sqrt(np.nanmean(kept**2, axis=0)))
        spread = np.nanstd(kept, axis=0)
        shares = tuple((lost / np.maximum(spread, spread.max() / 100 or math.inf)) ** 2)
        report = replace(
            report, removed_energy=energy, misfit=misfit, removed_fluctuation=shares, residual=fields[0].report.residual
        )
        return _RevolvedParts(
            fields,
            found + fitted[0].warnings,
            (),
            report,
            plane=plane,
            measured=measured,
            ranks=self._ranks,
            revolve=lambda field: as_fields(solved(field)),
        )


def _copies(points: Array) -> Array:
    """(n,): how many samples lie on each one's ring."""
    rings = np.unique((_meridian(points)[0] / abs(points).max()).round(9), axis=0, return_inverse=True)[1]
    return np.asarray(np.bincount(rings)[rings])


def _meridian(points: Array) -> tuple[Array, Array]:
    """((n, 2) of r and z, the angles)."""
    return np.c_[np.hypot(*points.T[:2]), points[:, 2]], np.arctan2(*points.T[1::-1])


def _turned(values: Array, ranks: Sequence[int], angles: Array) -> Array:
    return turned_about_z(values, ranks, angles, SHEAR_FACTORS["tensor"])
