"""The fit on textbook flows and irregular samples, on a seed that no setting was tuned on.

Each peer is run with many settings, and its error is that of the setting which comes nearest to the true field. No
user could choose so well.
"""

import itertools

import numpy as np
from scipy.interpolate import RBFInterpolator

import kernelgen
from benchmarks.measurements import gaussian_process
from kernelgen.common.tensors import mesh
from tests import zoo
from tests.measured import rms

SEED = 100
RBF_KERNELS = "thin_plate_spline", "cubic", "quintic"
RBF_SMOOTHINGS = 10.0 ** np.arange(-9, 1)
PROCESS_LENGTHS = 0.025 * 1.5 ** np.arange(9)


def best_rbf(points, values, case):
    peers = (RBFInterpolator(points, values, None, level, name) for name in RBF_KERNELS for level in RBF_SMOOTHINGS)
    return min(rms(peer(case.probes) - case.truth) for peer in peers)


def best_process(points, values, case, noise):
    """It is told the noise, and works about the samples' mean."""
    mean = values.mean(axis=0)
    return min(
        rms(mean + gaussian_process(points, values - mean, case.probes, length, noise) - case.truth)
        for length in PROCESS_LENGTHS
    )


def measured(spec, case, noise):
    """(the share within 2σ, inliers taken for outliers, samples, the fit's error, then each peer's)."""
    f = kernelgen.fit(spec, case.where, case.values)
    errors, outliers = f(case.probes) - case.truth, f.report.outliers
    points = (mesh(case.where) if isinstance(case.where, tuple) else case.where).reshape(outliers.size, -1)
    values = case.values.reshape(outliers.size, -1)
    peers = [best_rbf(points, values, case)]
    if spec == "div_free_2d":
        peers.append(best_process(points, values, case, noise))
    return np.mean(abs(errors) < 2 * f.std(case.probes)), outliers.sum(), outliers.size, rms(errors), *peers


def show(name, rows):
    covered, lost, count, *errors = np.transpose(rows)
    means = ", ".join(f"{np.exp(np.log(one).mean()):.4f}" for one in errors)
    ratios = errors[0] / np.min(errors[1:], axis=0)
    print(
        f"  {name}: {means}; over the better peer's {np.exp(np.log(ratios).mean()):.2f}, at most {ratios.max():.2f}, "
        f"above 1 in {np.sum(ratios > 1)} of {len(ratios)}; in 2 sigma at least {covered.min():.0%}; "
        f"lost {lost.sum():.0f} of {count.sum():.0f}",
        flush=True,
    )


def plane_zoo():
    """5 layouts and 2 noises: geometric mean rms errors of the fit, scipy's RBF and a divergence-free process"""
    everything = []
    for flow, keys in itertools.groupby(zoo.CASES, lambda key: key[0]):
        rows = [measured("div_free_2d", zoo.case(*key, SEED), noise=key[-1]) for key in keys]
        show(flow, rows)
        everything += rows
    show("all", everything)


def other_zoo():
    """flows in space and a strain, on sparse, line and clustered samples: the same for the fit and scipy's RBF"""
    numbers = itertools.count()
    for flow, (spec, dimension) in zoo.OTHERS.items():
        rows = []
        for layout, noise in itertools.product(("sparse", "on_lines", "in_clusters"), (0.003, 0.05)):
            rng = np.random.default_rng([SEED, next(numbers)])
            rows.append(measured(spec, zoo.sampled(flow(rng), layout, noise, rng, dimension), noise))
        show(flow.__name__, rows)
