"""What a release shows to its users, gathered through public names alone.

`python tests/release/survey.py COMMIT` writes COMMIT.json beside this file. Run it once, with that release installed.
With `names` after it, only the signatures, bases and flags are written, to hold names before their release.
"""

import dataclasses
import inspect
import json
import sys
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np

import kernelgen

HERE = Path(__file__).parent
COMMANDS = entry_points(group="console_scripts")["kernelgen"].load()
MODES = [(boundary, method) for boundary in ("open", "zero", "periodic") for method in ("spline", "sum")]
SYSTEMS = ["tension_1d", "div_free_2d", "source_sink_2d", "curl_free_3d"]


def parameters(function):
    return [
        [name, one.kind.name, "required" if one.default is one.empty else repr(one.default)]
        for name, one in inspect.signature(function).parameters.items()
    ]


def signatures():
    """Every exported function and class, and each class's public methods."""
    found = {}
    for name in kernelgen.__all__:
        exported = getattr(kernelgen, name)
        if inspect.isclass(exported) and issubclass(exported, BaseException):
            continue
        found[name] = parameters(exported)
        for member, method in inspect.getmembers(exported, inspect.isfunction):
            if member == "__call__" or not member.startswith("_"):
                found[f"{name}.{member}"] = parameters(method)
    return found


def bases():
    classes = {name: getattr(kernelgen, name) for name in kernelgen.__all__}
    return {
        name: [base.__name__ for base in one.__mro__[1:]]
        for name, one in classes.items()
        if inspect.isclass(one) and issubclass(one, BaseException | tuple)
    }


def flags():
    def described(parameter):
        facts = parameter.to_info_dict()
        default = facts["default"] if isinstance(facts["default"], str | int | float) else None
        return {
            "spellings": facts["opts"],
            "required": facts["required"],
            "nargs": facts["nargs"],
            "switch": facts.get("is_flag", False),
            "default": default,
            "choices": list(facts["type"].get("choices", ())),
        }

    return {
        name: {one.opts[-1]: described(one) for one in command.params}
        for name, command in {"": COMMANDS, **COMMANDS.commands}.items()
    }


def wave(kernel, points, nu=0):
    """One that obeys the constraints, or its derivative."""
    omega = np.array([1.7, -1.1, 0.9][: kernel.dimension])
    amplitude = kernel.projector(omega) @ np.arange(1.0, len(kernel.components) + 1) * np.prod((1j * omega) ** nu)
    return np.real(np.exp(1j * points @ omega)[..., None] * amplitude)


def samples(kernel, boundary):
    """(axes, values, points). Unequal spacings, a descending axis and, but for an open box, a drop-out.

    An open box gets a smooth field that obeys the constraints, for which the right answer does not depend on how the
    boundary stage is tuned. The other boundaries are closed formulas for any samples, and get rough ones.
    """
    counts = {1: [33], 2: [33, 29], 3: [17, 15, 13]}[kernel.dimension] if boundary == "open" else [10, 9, 8]
    ends = [(0, 1), (2, 1.2), (-0.6, 0)][: kernel.dimension]
    axes = [np.linspace(*pair, count) for pair, count in zip(ends, counts, strict=False)]
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    shares = (np.outer(np.arange(1, 6), np.sqrt([2, 3, 5])) % 1)[:, : kernel.dimension]
    points = np.array(ends)[:, 0] + shares * np.diff(ends)[:, 0]
    count = len(kernel.components)
    if boundary == "open":
        return axes, wave(kernel, nodes), points
    values = np.sin(np.arange(nodes[..., 0].size * count) ** 2.0).reshape(*nodes.shape[:-1], count)
    values[(3,) * kernel.dimension] = np.nan
    return axes, values, points


def results(kernel, boundary, method):
    axes, values, points = samples(kernel, boundary)
    constrained, complement = kernelgen.decompose(kernel, axes, values, boundary, method)
    fine_axes, fine = constrained.on_grid(2)
    return {
        "values": constrained(points).tolist(),
        "jacobian": constrained.jacobian(points[:2]).tolist(),
        "potential": np.diff(constrained.potential(points), axis=0).tolist(),
        "complement": complement(points).tolist(),
        "grid": fine.ravel()[:: fine.size // 7].tolist(),
        "ends": [[axis[0], axis[-1], len(axis)] for axis in fine_axes],
        "report": list(dataclasses.astuple(constrained.report)[:4]),
    }


def truth(kernel):
    """What `results` on an open box would be without any error, but for the potential and the grid's ends."""
    axes, _, points = samples(kernel, "open")
    fine = [np.linspace(axis[0], axis[-1], 2 * len(axis) - 1) for axis in axes]
    on_grid = wave(kernel, np.stack(np.meshgrid(*fine, indexing="ij"), axis=-1))
    return {
        "values": wave(kernel, points),
        "jacobian": np.stack([wave(kernel, points[:2], nu) for nu in np.eye(kernel.dimension)], axis=-1),
        "complement": 0,
        "grid": on_grid.ravel()[:: on_grid.size // 7],
    }


def fitted(name, scattered):
    """`fit` may change its digits, so it is held on clean waves, whose right answer is known."""
    kernel = kernelgen.load(name)
    axes, values, points = samples(kernel, "open")
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, kernel.dimension)
    f = kernelgen.fit(kernel, *((nodes, values.reshape(len(nodes), -1)) if scattered else (axes, values)))
    # Other potentials are free by more than a constant.
    stream = {"potential": np.diff(f.potential(points), axis=0).tolist()} if name == "div_free_2d" else {}
    return stream | {
        "values": f(points).tolist(),
        "jacobian": f.jacobian(points[:2]).tolist(),
        "complement": f.complement(points).tolist(),
        "shapes": [*f.std(points).shape, *f.report.noise.shape, f.report.outliers.size, f.report.outliers.sum().item()],
    }


def kernel_values(kernel):
    points = np.outer([0, 0.13, 0.9, 7], [1, -0.7, 0.4][: kernel.dimension])
    return {
        "kernel": kernel.kernel(points, 0.25).tolist(),
        "complement": kernel.complement(points, 0.25).tolist(),
        "projector": abs(kernel.projector(points)).tolist(),
    }


def names():
    return {"signatures": signatures(), "bases": bases(), "flags": flags()}


def survey():
    modules = {path.name: kernelgen.load(path) for path in sorted(HERE.glob("format_*_module*.txt"))}
    regressions = [("div_free_2d", False), ("div_free_2d", True), ("source_sink_2d", False), ("tension_1d", True)]
    return names() | {
        "fits": {f"{name} {b} {m}": results(kernelgen.load(name), b, m) for name in SYSTEMS for b, m in MODES},
        "regressions": {f"{name} {scattered:d}": fitted(name, scattered) for name, scattered in regressions},
        "modules": {
            name: kernel_values(one) | results(one, "periodic", "spline")
            for name, one in modules.items()
            if one.boundaries and not one.forcing
        },
    }


if __name__ == "__main__":
    sections = (
        f"{json.dumps(section)}: {{\n"
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for section, entries in (names() if sys.argv[2:] == ["names"] else survey()).items()
    )
    (HERE / f"{sys.argv[1]}.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")
