"""One small field of each kind."""

import functools
import warnings

import flows
import moving
import numpy as np
from magnets import NAVIER, buried_poles, flight_lines, round_a_hole

import kernelgen
from kernelgen import QuasiInterpolant, Spec, fit
from kernelgen.common.tensors import mesh
from kernelgen.runtime.fields.exponentials.wave_sum import WaveSum
from kernelgen.runtime.fields.exponentials.waves import Waves
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.report import FitReport
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.fields.sphere.harmonic_sum import HarmonicSum
from kernelgen.runtime.fields.trend import Trend

AXES = np.linspace(0, 3, 14), np.linspace(2, 0, 11)


def noisy(values, share=0.02):
    return values + share * np.std(values) * np.random.default_rng(1).normal(size=values.shape)


def scattered(count, dimension):
    return np.random.default_rng(0).uniform(0, 2, (count, dimension))


def cells(points):
    return moving.drifting_cells(points, 0)[0]


def lattice(spec, *options):
    kernel = kernelgen.load(spec)
    axes = (*AXES, np.linspace(1, 2, 7))[: kernel.dimension]
    waves = np.random.default_rng(0).normal(size=(kernel.dimension, len(kernel.components)))
    return QuasiInterpolant(kernel, axes, np.sin(mesh(axes) @ waves), *options)


def sources(spec, solution, dimension, **options):
    points = scattered(120, dimension)
    return fit(spec, points, noisy(solution(points)), **options)


def series():
    points, values, times = moving.particles(
        moving.drifting_cells, 2, 60, np.linspace(0, 1, 6), np.random.default_rng(0)
    )
    return fit("div_free_2d", points, values, times=times)


def plate():
    points, values = round_a_hole(np.random.default_rng(0), 300)
    return fit(NAVIER, points, noisy(values, 0.005))


def survey():
    points = flight_lines(np.random.default_rng(0))[::4]
    return fit("harmonic_3d", points, noisy(buried_poles(points)[:, 2:]), sources="below")


def heat():
    points = scattered(60, 2)
    x, t = points.T
    return fit("heat_1d", points, noisy(np.exp(-x) * np.cos(2 * t - x))[:, None])


def globe():
    kernel, grid = kernelgen.load("div_free_2d"), Grid(np.array([-6.0, -5]), np.array([4 * np.pi - 6, 5]), (12, 9))
    series = np.random.default_rng(0).normal(size=(5, 8, 2)) @ [1, 1j] * (np.add.outer(range(5), range(8)) < 8)
    solution = Solution(HarmonicSum(kernel, kernel.parts.constrained, grid, 2.0, series), Trend(grid, np.zeros((2, 3))))
    return ConstrainedField(solution, FitReport(0.0, 0.0, 0, 1, None), None, None)


def exponentials(spec, powers, rest=None):
    """A sum of random exponentials. They need not obey the law to be saved and exported."""
    kernel, rng = kernelgen.load(spec), np.random.default_rng(0)
    dimension, count = kernel.dimension, len(kernel.components)
    grid = rest._grid if rest else Grid(np.ones(dimension), 2.0 + np.arange(dimension), (5,) * dimension)
    vectors, polarisations = (rng.normal(size=(30, *shape, 2)) @ [1, 1j] for shape in ([dimension], [powers, count]))
    box = np.array([grid.origin, grid.end])
    waves = Waves(vectors, polarisations, rng.integers(dimension, size=30), box, dimension - 1, 7.0)
    evaluator = WaveSum(kernel, grid, grid.bounds(), waves, rest and rest._solution.evaluator)
    trend = Trend(grid, rng.normal(size=(count, 1 + dimension)))
    return ConstrainedField(Solution(evaluator, trend), FitReport(0.0, 0.0, 0, 1, None), None, None)


SPREADING = Spec(["x", "y"], ["u", "v"], constraints=["div(u, v) = 0.3"])
HELMHOLTZ = Spec(["x", "y"], ["p"], constraints=["laplacian(p) + 4*p"])
KINDS = {
    "open": lambda: lattice("div_free_2d"),
    "periodic": lambda: lattice("div_free_2d", "periodic"),
    "zero": lambda: lattice("curl_free_2d", "zero"),
    "volume": lambda: lattice("div_free_3d", "periodic"),
    "open volume": lambda: lattice("div_free_3d"),
    "open strain volume": lambda: lattice("saint_venant_3d"),
    "strain": lambda: lattice("saint_venant_2d"),
    "line": lambda: lattice("tension_1d"),
    "periodic sum": lambda: lattice("div_free_2d", "open", "sum"),
    "lattice sum": lambda: lattice("source_sink_2d", "zero", "sum"),
    "fit": lambda: fit("div_free_2d", AXES, noisy(cells(mesh(AXES)) + 0.1 * mesh(AXES) ** 2)),
    "complement": lambda: made("fit").complement,
    "sum": lambda: made("fit") + made("fit").complement - 0.5 * made("open"),
    "one period": lambda: fit("div_free_2d", AXES, noisy(cells(2 * mesh(AXES))), period=[np.pi, None]),
    "constant term": lambda: fit(SPREADING, AXES, noisy(cells(mesh(AXES)) + mesh(AXES) * [0.3, 0])),
    "magnet": lambda: sources("magnetostatic_3d", buried_poles, 3),
    "current": lambda: sources("magnetostatic_2d", lambda p: p[:, ::-1] * [1, 1] + 1, 2, currents=[[3.0, 3.0]]),
    "waves": lambda: sources(HELMHOLTZ, lambda p: np.sin(p @ [[1.2], [1.6]]), 2),
    "exponentials in 4D": lambda: exponentials("maxwell_3d", 1),
    "exponentials with powers": lambda: exponentials("heat_2d", 3),
    "exponentials and a spline": lambda: exponentials("div_free_2d", 2, made("open")),
    "heat": heat,
    "globe": globe,
    "mirrored magnet": lambda: sources("magnetostatic_3d", lambda p: flows.magnet(p / 3), 3, mirror={"z": ["Bz"]}),
    "hole": plate,
    "survey": survey,
    "series": series,
    "moment": lambda: made("series").at(0.35),
    "pressure": lambda: kernelgen.pressure(made("moment")),
}


@functools.cache
def made(kind):
    with warnings.catch_warnings(action="ignore", category=kernelgen.KernelgenWarning):
        return KINDS[kind]()


def probes(field, count=60):
    """Points in and round the field's box, then its two corners, then four that are NaN, infinite or huge."""
    grid = getattr(field, "_field", field)._grid
    shares = np.random.default_rng(2).uniform(-0.1, 1.1, (count, len(grid.origin)))
    extremes = np.outer([np.nan, np.inf, -np.inf, 1e308], np.ones(len(grid.origin)))
    return np.vstack([grid.origin + shares * (grid.end - grid.origin), grid.origin, grid.end, extremes])
