"""Laws that are fitted by their exponential solutions."""

import time

import numpy as np
from scipy import linalg, optimize

import kernelgen
from tests import laws
from tests.laws import rms

# The design was tuned on seeds below 10.
SEEDS = range(100, 104)


def without_the_law(points, values, others):
    """A Gaussian process with a squared-exponential covariance, whose lengths and variances have the most evidence."""
    squares = (points[:, None] - points) ** 2

    def solved(logs):
        matrix = np.exp(logs[-2] - squares @ np.exp(-2 * logs[:-2]) / 2) + np.exp(logs[-1]) * np.eye(len(points))
        factor = linalg.cholesky(matrix, lower=True)
        return factor, linalg.cho_solve((factor, True), values)

    def score(logs):
        factor, weights = solved(logs)
        return np.sum(values * weights) / 2 + values.shape[1] * np.log(np.diag(factor)).sum()

    start = np.log([*np.ptp(points, axis=0) / 5, values.var(), values.var() / 100])
    logs = optimize.minimize(score, start, method="L-BFGS-B", bounds=np.c_[start - 6, start + 5]).x
    return np.exp(logs[-2] - (others[:, None] - points) ** 2 @ np.exp(-2 * logs[:-2]) / 2) @ solved(logs)[1]


def compared(name, seed, sensors):
    """(the error, the peer's, the share within 2σ, the time, the peer's)."""
    points, values, others, truth = laws.measured(name, seed, sensors)
    kernel, start = laws.kernel_of(name), time.perf_counter()
    field = kernelgen.fit(kernel, points, values)
    errors, middle = field(others) - truth, time.perf_counter()
    peer = without_the_law(points, values, others) - truth
    times = middle - start, time.perf_counter() - middle
    return rms(errors) / rms(truth), rms(peer) / rms(truth), np.mean(abs(errors) < 2 * field.std(others)), *times


def laws_in_time(names=laws.LAWS, seeds=SEEDS, layouts=(0, 16)):
    """2% noise, four fields each: the error over the field's rms, beside a Gaussian process without the law"""
    for name in names:
        for sensors in layouts if "t" in laws.LAWS[name].coordinates else (0,):
            found = np.array([compared(name, seed, sensors) for seed in seeds])
            error, peer, held, seconds, peer_seconds = found.mean(axis=0)
            print(
                f"  {name}, {f'{sensors} sensors' if sensors else 'at random'}: {error:.4f}, the peer {peer:.4f}, "
                f"ratio {error / peer:.2f} (at most {np.max(found[:, 0] / found[:, 1]):.2f}); 2σ holds {held:.0%} "
                f"(at least {found[:, 2].min():.0%}); {seconds:.1f} s, {seconds / peer_seconds:.1f} times the peer's",
                flush=True,
            )
