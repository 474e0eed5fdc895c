"""The fit on textbook flows and irregular samples, on a seed that no setting was tuned on.

The peers are the release b24a0e6, taken from git, and the dense prototype in ../shared. They take most of an hour, so
their errors are kept in build/zoo. Delete that folder after changing a case.
"""

import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import kernelgen
from kernelgen.common.tensors import mesh
from tests import zoo
from tests.measured import rms

ROOT = Path(__file__).resolve().parents[1]
KEPT, PROTOTYPES = ROOT / "build/zoo", ROOT.parent / "shared/prototypes"
RELEASE, SEED = "b24a0e6", 100
OTHER_CASES = list(itertools.product(zoo.OTHERS, ("sparse", "on_lines", "in_clusters"), (0.003, 0.05)))


def plane_cases():
    return {" ".join(map(str, key)): ("div_free_2d", zoo.case(*key, SEED)) for key in zoo.CASES}


def other_cases():
    cases = {}
    for number, (flow, layout, noise) in enumerate(OTHER_CASES):
        rng, (spec, dimension) = np.random.default_rng([SEED, number]), zoo.OTHERS[flow]
        cases[f"{flow.__name__} {layout} {noise}"] = spec, zoo.sampled(flow(rng), layout, noise, rng, dimension)
    return cases


def peer_errors(kind):
    """For each case: the release's error, then the prototype's if it serves the case and is present."""
    if not (kept := KEPT / f"{kind}.json").exists():
        (KEPT / RELEASE).mkdir(parents=True, exist_ok=True)
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", KEPT / RELEASE], input=archive, check=True)
        for folder in ("benchmarks", "tests"):
            subprocess.run(["rm", "-r", KEPT / RELEASE / folder], check=True)
        paths = {"PYTHONPATH": os.pathsep.join(map(str, (KEPT / RELEASE, ROOT, PROTOTYPES)))}
        subprocess.run([sys.executable, "-PB", "-W", "ignore", __file__, kind], env=os.environ | paths, check=True)
    return json.loads(kept.read_text())


def compare(cases, peers):
    """(ratios to the better peer, shares within 2σ, good samples lost, samples), each by case."""
    rows = {}
    for name, (spec, case) in cases.items():
        f = kernelgen.fit(spec, case.where, case.values)
        errors, outliers = f(case.probes) - case.truth, f.report.outliers
        covered = np.mean(abs(errors) < 2 * f.std(case.probes))
        rows[name] = rms(errors) / min(peers[name]), covered, outliers.sum(), outliers.size
        theirs = ", ".join(f"{error:.4f}" for error in peers[name])
        print(f"  {name}: {rms(errors):.4f} against {theirs}; in 2 sigma {covered:.0%}, lost {outliers.sum()}")
    for group in [*dict.fromkeys(word for name in rows for word in name.split()), None]:
        ratios, covered, lost, count = np.transpose([rows[name] for name in rows if group in (*name.split(), None)])
        print(
            f"  {group or 'all'}: {np.exp(np.log(ratios).mean()):.2f} of the better peer's error, at most "
            f"{ratios.max():.2f}; in 2 sigma at least {covered.min():.0%}, under 80% in {np.sum(covered <= 0.8)}; "
            f"lost {lost.sum():.0f} of {count.sum():.0f}"
        )


def plane_zoo():
    """8 flows, 5 layouts and 2 noise levels: rms errors over the box, against the release's and the prototype's"""
    compare(plane_cases(), peer_errors("plane"))


def other_zoo():
    """flows in space and a strain, on sparse, line and clustered samples, against the release"""
    compare(other_cases(), peer_errors("other"))


def write_peer_errors(kind):
    assert Path(kernelgen.__file__).is_relative_to(KEPT)
    errors = {}
    for name, (spec, case) in (plane_cases() if kind == "plane" else other_cases()).items():
        fields = [kernelgen.fit(spec, case.where, case.values)]
        if kind == "plane" and PROTOTYPES.is_dir():
            import one_model

            points = mesh(case.where) if isinstance(case.where, tuple) else case.where
            fields.append(one_model.fit(points.reshape(-1, 2), case.values.reshape(-1, 2)))
        errors[name] = [rms(field(case.probes) - case.truth) for field in fields]
    (KEPT / f"{kind}.json").write_text(json.dumps(errors))


if __name__ == "__main__":
    write_peer_errors(sys.argv[1])
