"""What people publish: derived quantities with error bars, flow rates, global winds and symmetric magnets."""

import itertools
import time
from pathlib import Path

import numpy as np

import kernelgen
from benchmarks.common import best_time
from kernelgen.common.tensors import mesh
from kernelgen.io import files
from tests import flows
from tests.flows import rms

DATA = Path(__file__).parents[2] / "shared/data"
SEEDS = range(100, 104)


def derived_error_bars():
    """noise 0.03, four plane flows each: the share of errors within 2σ, as the mean and its range"""
    for name, points in ("a 32² grid", 32), ("a 64² grid", 64), ("600 points", 600):
        found = {}
        for seed, divergent in itertools.product(SEEDS, (0, 0.4)):
            rng = np.random.default_rng(seed)
            flow, probes = flows.plane_flow(rng, divergent, 20), rng.uniform(0.03, 0.97, (1000, 2))
            places = (np.linspace(0, 1, points),) * 2 if "grid" in name else rng.random((points, 2))
            clean = flow(mesh(places) if "grid" in name else places)[1]
            f = kernelgen.fit("div_free_2d", places, clean + 0.03 * rng.normal(size=clean.shape))
            _, _, vorticity, divergence = flow(probes)
            cases = [("vorticity of f", f, "vorticity", vorticity)]
            if divergent:
                cases += [("vorticity of the sum", f + f.complement, "vorticity", vorticity)]
                cases += [("divergence of the sum", f + f.complement, "divergence", divergence)]
                other = kernelgen.fit("curl_free_2d", places, clean + 0.03 * rng.normal(size=clean.shape))
                cases += [("divergence of a curl-free f", other, "divergence", divergence)]
            for label, field, quantity, truth in cases:
                held = np.mean(abs(field.derived(quantity, probes) - truth) < 2 * field.derived_std(quantity, probes))
                found.setdefault(label, []).append(held)
        print(
            f"  {name}: " + "; ".join(f"{k} {np.mean(v):.1%} ({min(v):.0%} to {max(v):.0%})" for k, v in found.items())
        )


def flow_rates():
    """a pipe twelve voxels across that ends inside the volume, with 5% noise, from its mask alone"""
    for seed, direction in zip(SEEDS, [(0, 0, 1), (0, 0, 1), (1, 0.4, 2), (1, 1, 1)], strict=True):
        axes, values, centre, along, truth = flows.pipe(np.random.default_rng(seed), direction)
        start = time.perf_counter()
        f = kernelgen.fit("div_free_3d", axes, values, walls="missing")
        across = np.cross(along, [0, 1, 0.3]) / np.linalg.norm(np.cross(along, [0, 1, 0.3]))
        rates = [np.array(kernelgen.flow_rate(f, centre, along + slant * across)) / truth for slant in (0, 0.6, 1)]
        seconds, wall = (
            time.perf_counter() - start,
            kernelgen.Wall.from_mask(axes, ~np.isnan(values[..., 0]), slip=False),
        )
        stuck = kernelgen.fit("div_free_3d", axes, values, walls=[wall])
        side = wall.points[abs((wall.points - centre) @ along) < 5]
        shear = np.mean(stuck.derived("wall_shear", side) @ along) * 3
        listed = ", ".join("{:.3f} ± {:.3f}".format(*one) for one in rates)
        print(
            f"  along {direction}: {listed} at 0°, 31° and 45°, in {seconds:.0f} s; wall shear {shear:.2f}", flush=True
        )
    if (path := DATA / "mri_4d_flow_mask.h5").exists():
        source = files.read(path)
        axes, values = tuple(axis.values for axis in source.axes), source.first_frame()
        f = kernelgen.fit("div_free_3d", axes, values, walls="missing")
        print(
            "  the public MRI, over the plain sums of its sections: " + ", ".join(_beside_plain_sums(f, axes, values))
        )


def _beside_plain_sums(f, axes, values):
    """For each axis, the three sections that carry most."""
    from scipy import ndimage

    for axis in range(3):
        sums = []
        for level in range(2, len(axes[axis]) - 2):
            normal, nodes = values[..., axis].take(level, axis), mesh(axes).take(level, axis)
            pieces, count = ndimage.label(~np.isnan(normal))
            for piece in (pieces == number + 1 for number in range(count)):
                middle = np.unravel_index(ndimage.distance_transform_edt(piece).argmax(), piece.shape)
                sums.append((normal[piece].sum() * np.diff(axes[0])[0] ** 2, nodes[middle]))
        for plain, point in sorted(sums, key=lambda one: -abs(one[0]))[:9:4]:
            yield f"{kernelgen.flow_rate(f, point, np.eye(3)[axis])[0] / plain:.2f}"


def globe():
    """winds at 2.5°, beside ducc0's spherical harmonics"""
    import ducc0
    import xarray as xr

    derive = ["vorticity", "divergence", "streamfunction", "velocity_potential"]
    winds, truth = flows.global_winds(np.random.default_rng(100), np.linspace(90, -90, 73), np.arange(144) * 2.5, 50)
    start = time.perf_counter()
    parts = kernelgen.decompose_dataset("div_free_2d", winds, derive=derive, workers=1)
    first = time.perf_counter() - start
    for name, found in ("vorticity", parts.vorticity), ("divergence", parts.divergence_complement):
        print(f"  {name}: the worst row is off by {max(map(rms, found.values - truth[name])) / rms(truth[name]):.1e}")
    if (DATA / "wind_global_u.nc").exists():
        winds = xr.merge([xr.load_dataset(DATA / f"wind_global_{one}.nc") for one in "uv"], compat="override").rename(
            uwnd="u", vwnd="v"
        )
    else:
        winds = winds.expand_dims(time=12)
    shared, degrees = (
        {"lmax": 71, "geometry": "CC", "nthreads": 1},
        np.concatenate([np.arange(m, 72) for m in range(72)]),
    )
    roots = np.sqrt(np.maximum(degrees * (degrees + 1), 1))

    def peer(u, v):
        """The same results: both parts, both potentials, vorticity and divergence."""
        modes = ducc0.sht.analysis_2d(map=np.array([-v, u], float), spin=1, **shared)
        grid = {"ntheta": 73, "nphi": 144, **shared}
        both = [ducc0.sht.synthesis_2d(alm=modes * kept, spin=1, **grid) for kept in ([[1], [0]], [[0], [1]])]
        scalars = (*(modes / roots * flows.EARTH_RADIUS), *(modes * -roots / flows.EARTH_RADIUS))
        return both, [ducc0.sht.synthesis_2d(alm=one[None], spin=0, **grid)[0] for one in scalars]

    def ours(frames):
        return kernelgen.decompose_dataset("div_free_2d", frames, derive=derive, workers=1)

    parts, (_, (chi, psi, _, _)) = ours(winds), peer(winds.u.values[0], winds.v.values[0])
    for name, theirs in ("streamfunction", psi), ("velocity_potential", chi):
        print(f"  {name}: {rms(parts[name].values[0] - theirs) / rms(theirs):.1e} from ducc0's")
    u, v, longer = winds.u.values[0], winds.v.values[0], xr.concat([winds] * 3, "member", data_vars=["u", "v"])
    later = (best_time(lambda: ours(longer), 3) - best_time(lambda: ours(winds), 3)) / 24
    seconds = best_time(lambda: peer(u, v), 20)
    print(f"  times ducc0's {1e3 * seconds:.1f} ms: a later frame {later / seconds:.1f}, a first {first / seconds:.0f}")


def mirrored_magnets():
    """a dipole magnet with 1% noise: the rms error over the whole box, and the share within 2σ"""
    mid_plane, odd = {"y": ["Bx", "Bz"]}, {"x": ["Bx"], "y": ["Bx", "Bz"], "z": ["Bz"]}
    cases = {"a half": ([-1, 0, -1], [1, 0.6, 1], mid_plane), "an octant": (0, [1, 0.6, 1], odd)}
    cases["the mid-plane, continued to ±0.25"] = [-1, 0, -1], [1, 0, 1], mid_plane
    for name, (low, high, mirror) in cases.items():
        rows = []
        for seed in SEEDS[:3]:
            rng = np.random.default_rng(seed)
            points, probes = (
                rng.uniform(low, high, (300, 3)),
                rng.uniform(-0.9, 0.9, (500, 3)) * [1, high[1] or 0.25, 1],
            )
            size = rms(flows.magnet(probes))
            f = kernelgen.fit(
                "magnetostatic_3d",
                points,
                flows.magnet(points) + 0.01 * size * rng.normal(size=(300, 3)),
                mirror=mirror,
            )
            errors = f(probes) - flows.magnet(probes)
            rows.append(
                [
                    rms(errors) / size,
                    np.mean(abs(errors) < 2 * f.std(probes)),
                    abs(f(probes * [1, 0, 1])[:, ::2]).max() / size,
                ]
            )
        print("  {}: {:.2%}, {:.0%}; the odd components on the plane are {:.0e}".format(name, *np.mean(rows, axis=0)))
