"""Whether the fit can be trusted unseen: random trials, and small features among many samples."""

import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import kernelgen
from tests import features, trials
from tests.measured import rms, turbulence

SEEDS = range(6000, 6300)


def _judged(seed):
    trial = trials.drawn(seed)
    return trial.label, trials.judged(trial, workers=1)


def random_trials():
    """300 fits of random laws, fields, layouts, sizes and noises, on seeds that nothing was tuned on"""
    with ProcessPoolExecutor() as pool:
        found = list(pool.map(_judged, SEEDS))
    for label, (error, peer, covered, said) in (pair for pair in found if pair[1].is_bad):
        print(f"  {label}: error {error:.1e} against {peer:.1e}, in 2 sigma {covered:.0%}, {len(said)} warnings")
    verdicts = [verdict for _, verdict in found]
    bad, warned = np.array([(verdict.is_bad, bool(verdict.warnings)) for verdict in verdicts]).T
    print(f"  bad {bad.mean():.1%}, bad in silence {np.mean(bad & ~warned):.1%}, with a warning {warned.mean():.1%}")
    ratio = np.median([verdict.error / verdict.peer_error for verdict in verdicts if verdict.peer_error])
    covered = np.median([verdict.covered for verdict in verdicts])
    print(f"  in the median: {ratio:.2f} of the thin plate's error, and {covered:.0%} within 2 sigma")


def local_features():
    """20,000 samples with noise 0.05: the rms error, the time, and the share within 2σ inside the feature"""
    plane = features.small_vortex, features.thin_layer, features.smooth_cells, turbulence(100, 3, 30)
    kernelgen.fit("div_free_2d", *features.sampled(features.smooth_cells, 20_000, np.random.default_rng(0))[:2])
    for field in (*plane, features.vortex_tube):
        rows = []
        for seed in range(100, 101 if field is features.vortex_tube else 103):
            points, values, probes, truth = features.sampled(field, 20_000, np.random.default_rng(seed))
            start = time.perf_counter()
            f = kernelgen.fit(f"div_free_{points.shape[1]}d", points, values)
            seconds, errors = time.perf_counter() - start, f(probes) - truth
            inside = features.INSIDE[field](probes) if field in features.INSIDE else slice(2000)
            rows.append([rms(errors), seconds, np.mean(abs(errors[inside]) < 2 * f.std(probes[inside]))])
        print("  {}: {:.4f}, {:.1f} s, {:.0%}".format(field.__qualname__.split(".")[0], *np.mean(rows, axis=0)))
