"""The figures in docs/accuracy.md and docs/files.md, on the test suite's fields."""

import numpy as np
from scipy.interpolate import RegularGridInterpolator

import kernelgen
from kernelgen import QuasiInterpolant
from kernelgen.common import resources
from kernelgen.verification import convergence_error, differenced_residual, gaussian_field
from tests.fields import (
    CYLINDER,
    FLOWS,
    OUTFLOW,
    SOLIDS,
    box,
    fit,
    inland,
    mesh,
    noise_on_a_grid,
    radius,
    relative_error,
    rossby_haurwitz,
)
from tests.masks import masked_case, overshoot
from tests.measured import rms


def errors():
    """largest errors at and between nodes, faces included, over the field's maximum"""
    rng = np.random.default_rng(0)
    for name, flow in FLOWS.items():
        print(
            f"  {name}, 17^2 to 129^2:",
            *(f"{relative_error(fit(flow, box(n, n)), flow):.1e}" for n in (17, 33, 65, 129)),
        )
    for name, flow in SOLIDS.items():
        print(f"  {name}, 24^3: {relative_error(fit(flow, box(24, 24, 24), name), flow):.1e}")

    axes, flow = box(65, 65), FLOWS["cells"]
    nodes = mesh(axes)
    for level in (0.05, 1e-3):
        sigma = level * abs(flow(nodes)).max()
        noisy = flow(nodes) + sigma * rng.normal(size=nodes.shape)
        fine, ours = QuasiInterpolant("div_free_2d", axes, noisy).on_grid(2)
        ours, cubic = (
            one - flow(mesh(fine)) for one in (ours, RegularGridInterpolator(axes, noisy, "cubic")(mesh(fine)))
        )
        print(
            f"  noise {level}: rms {ours.std() / cubic.std():.2f} of cubic; "
            f"largest {abs(ours).max() / sigma:.1f} sigma, cubic {abs(cubic).max() / sigma:.1f}"
        )
    masked = fit(CYLINDER, axes, missing=(radius(nodes) < 0.2) | (rng.random((65, 65)) < 0.03))
    print(f"  cylinder: {relative_error(masked, CYLINDER, lambda points: radius(points) > 0.2 + 2 / 32):.1e}")
    coarse = fit(CYLINDER, box(33, 33), missing=radius(mesh(box(33, 33))) < 0.2)
    print(f"  cylinder on 33^2: {relative_error(coarse, CYLINDER, lambda points: radius(points) > 0.2 + 2 / 16):.1e}")
    rough = FLOWS["vortex at a corner"]
    print(f"  10% drop-outs: {relative_error(fit(rough, axes, missing=rng.random((65, 65)) < 0.1), rough):.1e}")
    disc = fit(rough, axes, missing=radius(nodes) > 0.7)
    print(
        "  disc, to its rim and two cells inside:",
        *(f"{relative_error(disc, rough, lambda p, r=r: radius(p) < r):.1e}" for r in (0.7, 0.64)),
    )
    shore = fit(flow, axes, missing=inland(nodes) > 0)
    print(f"  land: {relative_error(shore, flow, lambda points: inland(points) < -0.05):.1e}")
    parts = kernelgen.decompose("div_free_2d", axes, flow(nodes) + OUTFLOW(nodes))
    print(f"  split: {relative_error(parts.constrained, flow):.1e} {relative_error(parts.complement, OUTFLOW):.1e}")

    kernel, wide = kernelgen.load("div_free_2d"), [np.linspace(-7, 7, 1001)] * 2
    vortex = gaussian_field(kernel, wide)
    for boundary, method in (("zero", "sum"), ("zero", "spline"), ("open", "spline")):
        print(
            f"  vortex on 1001^2, {boundary}, {method}: "
            f"{abs(QuasiInterpolant(kernel, wide, vortex, boundary, method).on_grid()[1] - vortex).max():.1e}"
        )
    for k in (1, 2, 3):
        of_this_order = kernelgen.compile("div_free_2d", k=k)
        orders = (
            np.log2(convergence_error(of_this_order, 65, nu, 3) / convergence_error(of_this_order, 129, nu, 3))
            for nu in ((0, 0), (1, 0), (1, 1))
        )
        print(
            f"  order of the sum, k = {k}, |nu| = 0, 1, 2:",
            *(f"{order:.2f}" for order in orders),
        )
    for boundary in ("zero", "periodic", "open"):
        grids = [[np.linspace(-7, 7, n)] * 2 for n in (65, 129)]
        results = [QuasiInterpolant(kernel, grid, gaussian_field(kernel, grid), boundary).on_grid(3) for grid in grids]
        coarse, fine = (abs(values - gaussian_field(kernel, list(grid))).max() for grid, values in results)
        print(f"  order of the spline, {boundary}: {np.log2(coarse / fine):.2f}")

    worst = {}
    for kernel in (one for one in map(kernelgen.load, resources.builtin_names()) if one.boundaries):
        axes, values = noise_on_a_grid(kernel, rng)
        field, steps = QuasiInterpolant(kernel, axes, values), np.array([axis[1] - axis[0] for axis in axes])
        differenced = differenced_residual(field, [axis[2] for axis in axes] + steps / 2, abs(steps))
        worst.setdefault(kernel.parts.constrained.constraints.degree, []).append((field.report.residual, differenced))
    for order, residuals in worst.items():
        print(
            "  residual on white noise, order {}: analytic {:.0e}, by differences {:.0e}".format(
                order, *np.max(residuals, axis=0)
            )
        )


def masks():
    """the largest filled vector over the largest sample, on 240 seeded masks that no setting was tuned on"""
    cases = (masked_case(seed, kernelgen.load) for seed in range(1000, 1240))
    ratios = [overshoot(QuasiInterpolant(kernel, axes, values), values) for kernel, axes, values in cases]
    print(f"  median {np.median(ratios):.2f}, largest {max(ratios):.2f}")


def sphere():
    """the false divergent wind of a rotational one, in rms over its own: on the sphere, and on the flat map"""
    for side in (10, 20):
        wind = rossby_haurwitz(np.linspace(0, side, 41), np.linspace(35 - side / 2, 35 + side / 2, 41))[0]
        splits = (kernelgen.decompose_dataset("div_free_2d", wind, **options) for options in ({}, {"method": "spline"}))
        shares = (rms([one.u_complement, one.v_complement]) / rms([wind.u, wind.v]) for one in splits)
        print(f"  {side} degrees about 35 N:", *(f"{share:.1e}" for share in shares))
