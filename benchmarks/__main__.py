import os
import platform
import subprocess
import sys
import time
import warnings

from benchmarks import (
    accuracy,
    evaluation,
    exported,
    fitting,
    irregular,
    laws,
    measurements,
    open_box,
    parallel,
    results,
    speed,
    startup,
    surveys,
    systems,
    tables,
    time_and_pressure,
    trust,
    zoo,
)
from kernelgen import KernelgenWarning

BENCHMARKS = {
    function.__name__: function
    for function in (
        evaluation.many_points,
        open_box.ready_to_trace,
        open_box.cost_of_a_node,
        open_box.open_box_errors,
        evaluation.one_point,
        evaluation.dense_peer,
        exported.exported_code,
        speed.frames,
        speed.volumes,
        speed.peak_memory,
        speed.direct_sum,
        speed.many_particles,
        speed.few_particles,
        speed.against_smoothn,
        speed.paths,
        parallel.series,
        parallel.fit_scaling,
        parallel.large_volume,
        fitting.fft_and_direct,
        fitting.fit_cost,
        fitting.scaling,
        fitting.series_memory,
        tables.reading,
        startup.start_times,
        accuracy.errors,
        accuracy.masks,
        accuracy.sphere,
        measurements.noisy_grids,
        measurements.clean_grids,
        measurements.scattered,
        measurements.other_readings,
        measurements.parallel_flows,
        measurements.piv_files,
        trust.random_trials,
        trust.local_features,
        zoo.plane_zoo,
        zoo.other_zoo,
        irregular.masks_and_strips,
        irregular.correlated_noise,
        irregular.stations,
        time_and_pressure.drifting_flows,
        time_and_pressure.cylinder_pressure,
        time_and_pressure.pipe_shear,
        time_and_pressure.long_series,
        surveys.enclosed_sources,
        surveys.airborne_survey,
        surveys.axisymmetric_map,
        systems.exact_solutions,
        systems.many_magnetostatic_samples,
        laws.laws_in_time,
        laws.glacier,
        laws.room,
        results.derived_error_bars,
        results.flow_rates,
        results.globe,
        results.mirrored_magnets,
    )
}
#: Those that give the README's figures.
HEADLINE = [
    "piv_files",
    "airborne_survey",
    "glacier",
    "noisy_grids",
    "against_smoothn",
    "dense_peer",
    "ready_to_trace",
]


def chosen(words):
    """All of them by default, with the README's first."""
    names = []
    for word in words or ["headline", *BENCHMARKS]:
        names += HEADLINE if word == "headline" else [word]
    if unknown := [name for name in names if name not in BENCHMARKS]:
        sys.exit(f"no benchmark is called {', '.join(unknown)}: choose from headline, {', '.join(BENCHMARKS)}")
    return list(dict.fromkeys(names))


def run(name):
    warnings.simplefilter("ignore", KernelgenWarning)
    BENCHMARKS[name]()


def main(names):
    """Each benchmark gets a new process.

    A thread that one leaves behind, as dask does, would stop kernelgen from limiting BLAS in the next, and slow it down
    several times. And one that fails does not cost the rest of a long run.
    """
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    failed = []
    for name in names:
        print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
        start = time.perf_counter()
        if subprocess.run([sys.executable, "-c", f"from benchmarks.__main__ import run; run({name!r})"]).returncode:
            failed.append(name)
        print(f"  ({time.perf_counter() - start:.0f} s)", flush=True)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main(chosen(sys.argv[1:]))
