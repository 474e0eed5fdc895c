"""Axisymmetric maps, which are given in (r, z) and have been revolved about the z axis on reading.

Each sample of the map has become a ring of copies. Where possible, `Revolving` removes the noise in the (r, z) plane
and then imposes the constraints on a 3D grid. Otherwise `RingFitting` fits the copies in 3D.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kernelgen.common.choices import SHEAR_FACTORS
from kernelgen.common.tensors import Array, mesh
from kernelgen.io.transforms.cylinders import turned_about_z
from kernelgen.jobs.derived import unconstrained
from kernelgen.jobs.methods import LEAST_SPREAD, Fitting, Parts, Prepared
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

# The 3D grid is this many times finer than the map, but has no more than about this many nodes.
_FINER, _MOST_NODES = 2, 56**3
# Along each axis it has at least this many cells.
_FEWEST_CELLS = 8


def can_revolve(kernel: Kernel, settings: Settings) -> bool:
    """Whether `Revolving` applies: the kernel has a spline on an open box, and no option breaks the axial symmetry."""
    has_spline = "open" in kernel.boundaries and not (kernel.sources or kernel.dispersion)
    is_plain = replace(settings.fit, noise=None, smoothing=None, outliers=True).is_unused
    is_plain = is_plain and settings.boundary == "open" and not settings.in_time
    return has_spline and is_plain and np.asarray(settings.fit.noise).size == 1


@dataclass(frozen=True, kw_only=True)
class _RevolvedParts(Parts):
    plane: FittedField
    #: As in `_PlaneFit`.
    measured: Array
    ranks: Sequence[int]
    #: It turns a field in the (r, z) plane into the constrained part and any complement in 3D.
    revolve: Callable[[ConstrainedField], list[ConstrainedField]]

    def draws(self) -> Iterable[Sequence[ConstrainedField]]:
        return map(self.revolve, self.plane.draws(DRAWS))

    def std(self, points: Array) -> Array:
        """The standard errors of the plane fit, rotated. The constraints can only lower them.

        A point beyond the map gets those of the nearest point on its edge.
        """
        places, angles = _meridian(points.reshape(-1, 3))
        axes = self.plane.on_grid()[0]
        on_the_map = np.clip(places, [line.min() for line in axes], [line.max() for line in axes])
        errors = self.plane.std(on_the_map) @ self.measured
        parts = [_turned(errors * unit_vector, self.ranks, angles) for unit_vector in np.eye(errors.shape[1])]
        return np.asarray(np.linalg.norm(parts, axis=0).reshape(*points.shape[:-1], -1))


class _PlaneFit(NamedTuple):
    field: FittedField
    warnings: Warnings
    #: For each revolved sample, the sample of this fit of which it is a copy.
    rings: Array
    #: A matrix of 0 and 1 that puts this fit's components, which are those that are not zero, among all components.
    measured: Array


class RingFitting(Fitting):
    """Fits the revolved samples in 3D. The copies on a ring share the weight of one sample."""

    def __call__(self, frame: Prepared) -> Parts:
        parts = super().__call__(frame)
        if not isinstance(report := parts.report, RegressionReport) or not self._shares_weights(frame):
            return parts
        copies = np.median(_copies(frame.samples.points[frame.samples.kept]))
        return replace(parts, report=replace(report, noise=report.noise / np.sqrt(copies)))

    def _shares_weights(self, frame: Prepared) -> bool:
        return not frame.directed and np.size(self._options.noise) <= frame.values.shape[-1]  # type: ignore[arg-type]

    def arguments(self, frame: Prepared) -> tuple[Any, Array, FitOptions]:
        places, values, options = super().arguments(frame)
        if not self._shares_weights(frame):
            return places, values, options
        noise = options.noise
        if noise is None:  # the copies agree exactly, so a 3D fit would find no noise
            found = self._plane_fit(places, values, FitOptions(outliers=options.outliers)).field.report.noise
            noise = np.sqrt(np.mean(found**2)) if len(self._ranks) == 1 else np.max(found)
        noises = np.sqrt(_copies(places))[:, None] * np.broadcast_to(noise, values.shape)
        return places, values, replace(options, noise=noises)

    def _plane_fit(self, points: Array, values: Array, options: FitOptions) -> _PlaneFit:
        """An unconstrained fit of the map in the (r, z) plane, with one sample from each ring."""
        places, angles = _meridian(points)
        unturned = _turned(values, self._ranks, -angles)
        # Components that are zero throughout are left out. Most maps have no azimuthal one.
        sizes = np.nan_to_num(abs(unturned)).max(axis=0)
        measured = np.eye(len(sizes))[sizes >= ROUND_OFF * sizes.max()]
        values = unturned[:, measured.any(axis=0)]
        # Coordinates that differ by less than this step differ only by rounding.
        step = 1e-9 * abs(places).max()
        distinct = [
            np.unique(np.rint(coordinate / step), return_index=True, return_inverse=True) for coordinate in places.T
        ]
        axes = tuple(coordinate[first] for coordinate, (_, first, _) in zip(places.T, distinct, strict=True))
        nodes = distinct[0][2] * len(axes[1]) + distinct[1][2]
        _, first, rings = np.unique(nodes, return_index=True, return_inverse=True)
        given: Any = places[first]
        plane_values = values[first]
        if math.prod(map(len, axes)) <= 2 * len(first):  # the samples fill at least half of a grid
            plane_values = np.full((*map(len, axes), values.shape[1]), np.nan)
            plane_values.reshape(-1, values.shape[1])[nodes] = values
            given, rings = axes, nodes
        free = unconstrained(self.kernel, self.kernel.components[: values.shape[1]], ("r", "z"))
        options = replace(options, box=[(line.min() - step, line.max() + step) for line in axes])
        return _PlaneFit(
            *fit_quietly(free, given, plane_values, options, math.nan, self._settings.workers), rings, measured
        )


class Revolving(RingFitting):
    """Fits the map in its plane, revolves the result, and imposes the constraints with the spline on a 3D grid."""

    def __call__(self, frame: Prepared) -> Parts:
        settings, points = self._settings, frame.samples.points
        places = _meridian(points)[0]
        plane, found, rings, measured = self._plane_fit(points, frame.values, Fitting.arguments(self, frame)[2])
        radius, heights = places[:, 0].max(), places[:, 1]
        low, high = np.array([[-radius, -radius, heights.min()], [radius, radius, heights.max()]])
        step = math.sqrt(np.prod(np.ptp(places, axis=0)) / (rings.max() + 1)) / _FINER
        step = max(step, (np.prod(high - low) / _MOST_NODES) ** (1 / 3))
        axes = [
            np.linspace(a, b, max(round((b - a) / step), _FEWEST_CELLS) + 1) for a, b in zip(low, high, strict=True)
        ]
        nodes, turns = _meridian(mesh(axes).reshape(-1, 3))
        problem = LatticeProblem(self.kernel, axes, "open", "spline", settings.workers)
        is_sampled = plane._reach(nodes)

        def solved(field: ConstrainedField) -> list[LatticeFit]:
            values = _turned(np.where(is_sampled[:, None], field(nodes) @ measured, np.nan), self._ranks, turns)
            return list(problem.solve(values.reshape(*map(len, axes), -1), settings.split))

        def as_fields(fits: Sequence[LatticeFit]) -> list[ConstrainedField]:
            return [InterpolatedPart.of(problem, one, self.fill_value) for one in fits]

        fitted = solved(plane)
        fields = as_fields(fitted)
        report = replace(
            plane.report, outliers=plane.report.outliers.ravel()[rings], noise=plane.report.noise @ measured
        )
        kept = frame.values[~report.outliers]
        lost = np.sqrt(np.nanmean((kept - fields[0](points[~report.outliers])) ** 2, axis=0))
        energy, misfit = removal(lost, np.sqrt(np.nanmean(kept**2, axis=0)))
        spread = np.nanstd(kept, axis=0)
        shares = tuple((lost / np.maximum(spread, LEAST_SPREAD * spread.max() or math.inf)) ** 2)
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
    """For each of the (n, 3) points, the number of samples on its ring."""
    rings = np.unique((_meridian(points)[0] / abs(points).max()).round(9), axis=0, return_inverse=True)[1]
    return np.asarray(np.bincount(rings)[rings])


def _meridian(points: Array) -> tuple[Array, Array]:
    """The cylindrical coordinates of (n, 3) points: an (n, 2) array of r and z, and the angles."""
    x, y, z = points.T
    return np.c_[np.hypot(x, y), z], np.arctan2(y, x)


def _turned(values: Array, ranks: Sequence[int], angles: Array) -> Array:
    return turned_about_z(values, ranks, angles, SHEAR_FACTORS["tensor"])
