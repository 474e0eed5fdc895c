"""Cylindrical (r, φ, z), axisymmetric (r, z) and polar (r, φ) maps, as scattered Cartesian samples."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array, mesh
from kernelgen.errors import DataError
from kernelgen.io.contents import Arrays
from kernelgen.io.model import Axis, FieldData, ReadOptions, Variable
from kernelgen.io.names import LONGEST_COLUMN_NUMBER, axis_of, cylindrical_axis, parse_label
from kernelgen.io.transforms.bearings import angle_unit

_DIRECTIONS = ("radial|rho|r|ρ", "azimuthal|tangential|theta|phi|th|φ|ϕ|θ|t|p", "axial|z")
_CYLINDRICAL_DIMENSION = r"(?:n_?|dim_?)?(?:r|rad|radius|radial|phi|theta|azimuth)"
_SYSTEMS = {(0, 1, 2): "cylindrical", (0, 2): "axisymmetric", (0, 1): "polar"}
_VOIGT = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))
# A revolved map has about this many samples at most, unless it had more.
_MOST_REVOLVED = 20_000
_GOLDEN = (5**0.5 - 1) / 2

#: For each quantity's name: its directions (none, one or two of r = 0, φ = 1, z = 2) -> its column.
Groups = dict[str, dict[tuple[int, ...], int]]


def guided(variables: Sequence[Variable], options: ReadOptions) -> ReadOptions:
    """The options, expecting cylindrical coordinates and components in place of the spec's, if the file has them."""
    if options.time_axis is not None:
        return options
    if options.columns:
        variables = [
            variables[int(word) - 1]
            if word.isdecimal() and len(word) <= LONGEST_COLUMN_NUMBER and 0 < int(word) <= len(variables)
            else parse_label(word)
            for word in options.columns
        ]
    axes = [one for one in variables if cylindrical_axis(one) is not None]
    is_cartesian = options.coordinates is None and any(axis_of(one) in (0, 1) for one in variables)
    if not is_cartesian and _roles(axes, options):
        rest = [one for one in variables if one not in axes]
        named = [
            rest[column].name
            for group in _groups(rest).values()
            for directions, column in sorted(group.items())
            if directions
        ]
        others = [
            name for name in options.expected_components if name in (one.name for one in rest) and name not in named
        ]
        ordered = axes if options.columns else sorted(axes, key=lambda one: cylindrical_axis(one) or 0)
        return replace(options, expected_coordinates=[one.name for one in ordered], expected_components=named + others)
    if options.coordinates == "axisymmetric":
        return replace(options, expected_coordinates=("x", "y"), expected_components=())
    return options


def require_positions(contents: Arrays) -> None:
    """Refuses dimensions such as rad and phi that have no coordinates, which would be mistaken for x and y."""
    options = contents.options
    fullest = max(contents.arrays, key=lambda array: array.data.size, default=None)
    dimensions = [Variable(name) for name in (fullest and fullest.dimensions) or ()]
    variables = [array.variable for array in contents.arrays]
    if options.coordinates or any(axis_of(one) in (0, 1) for one in (*dimensions, *variables)):
        return
    known = {*(one.name for one in variables), *options.expected_coordinates}
    bare = [
        one.name
        for one in dimensions
        if re.fullmatch(_CYLINDRICAL_DIMENSION, one.name.lower()) and one.name not in known
    ]
    if bare:
        kind = "it is VMEC's mgrid, whose" if {"rad", "zee", "phi"} == {one.name for one in dimensions} else "its"
        raise DataError(
            f"this file is not read: {kind} dimensions {', '.join(bare)} are cylindrical, and have no coordinates",
            "save the field as arrays or columns named r, phi, z, Br, Bphi and Bz, adding up any coils' fields",
        )


def require_cartesian_components(components: Sequence[Variable]) -> None:
    """Refuses components such as Br and Bphi on Cartesian axes, which would be mistaken for Bx and By."""
    plain = [Variable(re.sub(r"_?\d+$", "", one.name)) for one in components]
    for group in _groups(plain).values():
        if (0,) in group:
            listed = ", ".join(components[column].name for column in group.values())
            raise DataError(
                f"{listed} are named as cylindrical components, but the file has no coordinates r, phi and z",
                "add those",
                Option("coordinates", phrase="say what the coordinates are with {}"),
                Option("columns", phrase="if the components are Cartesian, name them with {}"),
            )


def system_of(source: FieldData, options: ReadOptions) -> str | None:
    roles = _source_roles(source, options)
    return _SYSTEMS[tuple(sorted(roles))] if roles else None


def cartesian(source: FieldData, options: ReadOptions, shear: float) -> FieldData:
    """A cylindrical map as scattered Cartesian samples. Any other source is returned unchanged.

    `shear` is the ratio of a stored off-diagonal component to the tensor's entry, such as 2 for engineering strain.
    """
    roles = _source_roles(source, options)
    if not roles:
        return source
    dimension = 3 if 2 in roles else 2
    radial = source.axes[roles.index(0)]
    revolved = 1 not in roles
    unit = 0.0
    if not revolved:
        azimuthal = source.axes[roles.index(1)]
        unit = angle_unit(azimuthal.variable, azimuthal.values, source.notes)
    groups = _source_groups(source, roles, options)
    if revolved and radial.values.min() < 0:
        raise DataError(f"{radial.variable.name} has negative values", Option("crop", f"{radial.variable.name}=0:"))

    def placed(samples: Array) -> tuple[Array, Array, Array]:
        """(points, their angles, the row that each comes from)."""
        radii = samples[:, roles.index(0)]
        if revolved:
            rows, angles = _revolved(samples[:, :2], radii)
        else:
            rows, angles = np.arange(len(radii)), samples[:, roles.index(1)] * unit
        heights = [samples[rows, roles.index(2)]] if 2 in roles else []
        return np.column_stack([radii[rows] * np.cos(angles), radii[rows] * np.sin(angles), *heights]), angles, rows

    given = [axis.values for axis in source.axes]
    nodes = np.stack(given, axis=1) if source.scattered else mesh(given).reshape(-1, len(roles))

    def load(frame: tuple[int, ...]) -> Array:
        samples = (
            source.load(frame) if source.scattered else np.hstack([nodes, source.load(frame).reshape(len(nodes), -1)])
        )
        points, angles, rows = placed(samples)
        values = samples[rows, len(roles) :]
        return np.hstack([points, *(_rotated(group, values, angles, dimension, shear) for group in groups.values())])

    components = [
        Variable(stem + "".join("xyz"[n] for n in directions), source.components[min(group.values())].unit)
        for stem, group in groups.items()
        for directions in _cartesian_directions(group, dimension)
    ]
    points, reach = placed(nodes)[0], radial.values.max()
    if revolved:  # two corners make the extent that of the whole ring, wherever the copies fall
        points = np.vstack([points, [(sign * reach, sign * reach, points[0, 2]) for sign in (-1, 1)]])
    text = "turned into Cartesian samples, as the results are"
    source.notes.append(Note(f"revolved about z, and {text}" if revolved else text))
    units = [source.axes[roles.index(role)].variable.unit for role in (0, 0, 2)[:dimension]]
    axes = [Axis(Variable(letter, unit), values) for letter, unit, values in zip("xyz", units, points.T, strict=False)]
    ranks = [len(next(iter(group))) for group in groups.values()] if revolved else []
    return replace(source, axes=axes, components=components, load=load, scattered=True, ranks=ranks)


def turned_about_z(values: Array, ranks: Sequence[int], angles: Array, shear: float) -> Array:
    """(n, m) Cartesian components rotated about z by each row's angle.

    The columns are those of scalars, vectors and symmetric tensors of the given ranks, in turn.
    """
    columns = itertools.count()
    groups = [{one: next(columns) for one in _cartesian_directions({(0,) * rank: 0}, 3)} for rank in ranks]
    return np.hstack([_rotated(group, values, angles, 3, shear) for group in groups])


def _roles(axes: Sequence[Variable], options: ReadOptions) -> list[int]:
    """For each axis, whether it is r (0), φ (1) or z (2). Empty unless they make a coordinate system.

    It is also empty if the spec itself names r or φ, and so treats them as Cartesian.
    """
    roles = [role for role in map(cylindrical_axis, axes) if role is not None]
    is_cartesian = options.coordinates == "cartesian" or any(
        cylindrical_axis(Variable(name)) in (0, 1) for name in options.expected_coordinates
    )
    return roles if len(roles) == len(axes) and tuple(sorted(roles)) in _SYSTEMS and not is_cartesian else []


def _source_roles(source: FieldData, options: ReadOptions) -> list[int]:
    if options.time_axis is not None:
        if options.coordinates not in (None, "cartesian"):
            raise DataError(f"a law in time takes no {options.coordinates} data", "convert them to x, y and z")
        return []
    roles = _roles([axis.variable for axis in source.axes], options)
    if roles or options.coordinates in (None, "cartesian"):
        return roles
    roles = [0, 2] if options.coordinates == "axisymmetric" else [0, 1, 2]
    if len(roles) != len(source.axes):
        raise DataError(
            f"{options.coordinates} data have {len(roles)} coordinates, but these have {len(source.axes)}",
            Option("columns"),
        )
    return roles


def _groups(variables: Sequence[Variable]) -> Groups:
    """Sorts variables by their names into tensors, vectors and scalars."""
    found: Groups = {}
    free = dict(enumerate(variables))
    for rank in (2, 1):
        candidates: Groups = {}
        for (column, variable), directions in itertools.product(free.items(), itertools.product(range(3), repeat=rank)):
            if match := re.fullmatch(
                "(?i)(.+?)[_ ]?" + "_?".join(f"(?:{_DIRECTIONS[n]})" for n in directions), variable.name
            ):
                candidates.setdefault(match[1], {})[tuple(sorted(directions))] = column
        for stem, group in candidates.items():
            if (0,) * rank in group and ((2,) * rank in group or (1,) * rank in group):
                found[stem] = group
                free = {column: one for column, one in free.items() if column not in group.values()}
    found |= {variable.name: {(): column} for column, variable in free.items() if variable.name not in found}
    return dict(sorted(found.items(), key=lambda item: min(item[1].values())))


def _source_groups(source: FieldData, roles: list[int], options: ReadOptions) -> Groups:
    groups = _groups(source.components)
    endings = [one.name[-1:].lower() for one in source.components]
    named = any(directions for group in groups.values() for directions in group)
    already_cartesian = 1 in roles and options.coordinates is None and {"x", "y"} <= set(endings)
    if named or already_cartesian or len(endings) < len(roles):
        for stem, by_direction in groups.items():
            if 1 in roles and (0,) in by_direction and len(by_direction) < len(roles):
                raise DataError(f"{stem} lacks one of its components", Option("columns"))
        return groups
    order = [0, 1, 2] if 1 not in roles and len(endings) == 3 == len(options.expected_components) else roles
    along = ", ".join(f"{source.components[column].name} along {'rφz'[role]}" for column, role in enumerate(order))
    source.notes.append(
        Note(f"taken as {along}", Option("columns"), doubtful=options.coordinates is None or order != roles)
    )
    vector: Groups = {"u": {(role,): column for column, role in enumerate(order)}}
    return vector | {one.name: {(): column} for column, one in enumerate(source.components) if column >= len(order)}


def _cartesian_directions(group: dict[tuple[int, ...], int], dimension: int) -> list[tuple[int, ...]]:
    every: list[list[tuple[int, ...]]] = [[()], [(0,), (1,), (2,)], list(_VOIGT)]
    return [one for one in every[len(next(iter(group)))] if max(one, default=0) < dimension]


def _rotated(group: dict[tuple[int, ...], int], values: Array, angles: Array, dimension: int, shear: float) -> Array:
    """The Cartesian components of a scalar, vector or symmetric tensor. Components that the map lacks are zero."""
    cos = np.cos(angles)
    sin = np.sin(angles)
    zero = np.zeros(len(angles))
    rotation = np.array([[cos, -sin, zero], [sin, cos, zero], [zero, zero, zero + 1]])
    columns = []
    for new in _cartesian_directions(group, dimension):
        total = zero.copy()
        for old in itertools.product(range(3), repeat=len(new)):
            pairs = list(zip(new, old, strict=True))
            column = group.get(tuple(sorted(old)))
            if column is not None and all((a == 2) == (b == 2) for a, b in pairs):
                total += (
                    shear ** (len(set(new)) - len(set(old)))
                    * values[:, column]
                    * math.prod(rotation[pair] for pair in pairs)
                )
        columns.append(total)
    return np.stack(columns, axis=1)


def _revolved(places: Array, radii: Array) -> tuple[Array, Array]:
    """(rows, angles) of copies of each sample round its ring. The golden ratio offsets each ring from the last."""
    step = max(np.sqrt(np.prod(np.ptp(places, axis=0)) / len(radii)), 2 * np.pi * radii.sum() / _MOST_REVOLVED)
    counts = np.maximum(np.rint(2 * np.pi * radii / step), 1).astype(int)
    rows = np.repeat(np.arange(len(radii)), counts)
    within = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    return rows, 2 * np.pi * (within + rows * _GOLDEN % 1) / counts[rows]
