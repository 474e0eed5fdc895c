"""Reading and writing by file type."""

import functools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import cast

import numpy as np

from kernelgen.common import extras
from kernelgen.common.atomic import replacing
from kernelgen.common.messages import Interface, Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError, KernelgenWarning, quoted
from kernelgen.io import complex_parts, joining, record
from kernelgen.io.contents import Arrays, NoSamplesError, Table, projections
from kernelgen.io.formats import classic, hdf5, matlab, netcdf, nifti, npz, vti, vtk
from kernelgen.io.meaning import arrays, layout, resolver, tables
from kernelgen.io.meaning.axes import NoGridError
from kernelgen.io.meaning.components import are_named
from kernelgen.io.model import Axis, FieldData, Header, ReadOptions, Variable
from kernelgen.io.names import geographic_axis, is_rotated
from kernelgen.io.text import radials, table
from kernelgen.io.transforms import bearings, cropping, cylinders, lists, positions, series, staggered, tracks
from kernelgen.io.units import require_one_length_unit

_NETCDF = dict.fromkeys((".nc", ".nc4", ".cdf", ".h5", ".hdf5"), netcdf)
_VTK = dict.fromkeys((".vtk", ".vtm", *(f".{parallel}vt{kind}" for parallel in ("", "p") for kind in "irsup")), vtk)
_READERS = {".npz": npz, ".npy": npz, ".nii": nifti, **_VTK, **_NETCDF}
_WRITERS = {".csv": table, ".npz": npz, ".vti": vti, ".vtp": vti, **_NETCDF}
_LIBRARIES = {
    netcdf: {"netCDF4": "netcdf", "xarray": "netcdf"},
    vtk: {"vtkmodules": "vtk"},
    nifti: {"nibabel": "nifti"},
}
_SIGNATURES = {
    **dict.fromkeys(classic.SIGNATURES, netcdf),
    b"\x89HDF": hdf5,
    b"\x93NUM": npz,
    b"MATLAB 5.0": matlab,
    b"MATLAB 7.3": matlab,
}


def read(path: Path, options: ReadOptions | None = None) -> FieldData:
    """The field in a file. Anything that is not a known binary format is read as a text table."""
    return read_series([path], options or ReadOptions())


def read_series(paths: Sequence[Path], options: ReadOptions) -> FieldData:
    """The field in several files, which are frames of a series or complete each other (see docs/files.md)."""
    errors = []
    for leader in paths:  # the first file with samples gives the layout
        try:
            source = _joined(paths, leader, options)
        except NoSamplesError as error:
            errors.append(error)
        else:
            with _errors_naming(leader):
                return _finished(source, options)
    raise errors[0]


def read_arrays(contents: Arrays) -> FieldData:
    """What `read` does with the arrays of a file, for arrays in memory."""
    return _finished(_source_of(_prepared(contents), contents.options), contents.options)


def are_taken_as_stored(contents: Arrays) -> bool:
    """Whether reading would use these arrays unchanged: none is merged, repaired, added or staggered."""
    mended = positions.with_positions_from_widths(positions.without_placeholders(complex_parts.as_complex(contents)))
    if (list(mended.arrays), mended.notes) != (list(contents.arrays), contents.notes):
        return False
    cylinders.require_positions(contents)
    return staggered.as_source([contents]) is None


def notes_on_guessed(components: Sequence[Variable], options: ReadOptions) -> list[Note]:
    """Checks the names of components that were guessed, on Cartesian axes.

    Names that do not identify them draw a warning, and the names of cylindrical components raise an error.
    """
    expected = {name.lower() for name in options.expected_components}
    is_partly_named = options.time_axis is not None and len({one.name.lower() in expected for one in components}) > 1
    if options.columns or len(components) < 2 or (are_named(components, options) and not is_partly_named):
        return []
    cylinders.require_cartesian_components(components)
    taken = ", ".join(one.name for one in components)
    return [Note(f"{taken} are taken as the components by position alone", Option("columns"), True)]


def _finished(source: FieldData, options: ReadOptions) -> FieldData:
    """The steps after the files are joined: bearings become components, the crop is made, and meanings are set."""
    source = bearings.with_components(source, options)
    system = cylinders.system_of(source, options)
    if not (source.unnamed or system):
        source.notes.extend(notes_on_guessed(source.components, options))
    if system:
        axes = ", ".join(axis.variable.name for axis in source.axes)
        source.notes.append(Note(f"{axes} are {system} coordinates", Option("coordinates")))
    return record.described(cropping.cropped(source, options.crop) if options.crop else source)


def _joined(paths: Sequence[Path], leader: Path, options: ReadOptions) -> FieldData:
    """The files as one field or series. `leader` is the file that gives the layout."""
    read_contents: Callable[[Path], Arrays | Table] = functools.partial(_contents, options=options)
    first = read_contents(leader)
    if len(paths) > 1 and isinstance(first, Table) and first.directions is not None:
        others = [read_contents(path) for path in paths if path is not leader]
        if not all(isinstance(one, Table) and one.directions is not None for one in others):
            raise DataError("only some of the files hold a radar's radials", "give those alone")
        return _read_one(leader, options, radials.pooled([first, *cast(list[Table], others)]))
    if len(paths) > 1 and not joining.is_self_contained(first, options):
        groups, grid = joining.by_kind(
            paths, lambda path: first if path is leader else _contents(path, options), options
        )
        if grid:
            paths = [path for path in paths if path is not grid]
            read_contents = functools.partial(_with_positions, grid=grid, given=read_contents(grid), options=options)
            leader = paths[0] if leader is grid else leader
            first = read_contents(leader)
        if len(groups) > 1 and (found := _from_bundles(groups, read_contents, options)):
            return found
    return _from_frames(paths, read_contents, leader, _read_one(leader, options, first), options)


def _with_positions(path: Path, grid: Path, given: Arrays | Table, options: ReadOptions) -> Arrays | Table:
    contents = _contents(path, options)
    with _errors_naming(path):
        return joining.with_positions(contents, given, grid.name)


def _from_bundles(
    groups: Sequence[Sequence[Path]], read_contents: Callable[[Path], Arrays | Table], options: ReadOptions
) -> FieldData | None:
    """The series whose frames each take one file from every group. None if the files do not combine in this way.

    The files of one frame hold one staggered component each, or some columns each of one table.
    """

    def read_bundle(bundle: Sequence[Path]) -> FieldData | None:
        members = [read_contents(path) for path in bundle]
        files = [one for one in members if isinstance(one, Arrays)]
        if len(files) == len(members):
            with _errors_naming(bundle[0]):
                return staggered.as_source(files)
        if files or not joining.differ_in_values(cast(list[Table], members), options):
            return None
        joined, *others = cast(list[Table], members)
        for path, other in zip(bundle[1:], others, strict=True):
            with _errors_naming(path):
                joined = joining.side_by_side(joined, other, bundle[0].name)
        return _read_one(bundle[0], options, joined)

    if (first := read_bundle([group[0] for group in groups])) is None:
        return None
    bundles = {bundle[0]: bundle for bundle in joining.bundles(groups)}

    def read_frame(path: Path) -> FieldData:
        if (source := read_bundle(bundles[path])) is None:
            raise DataError(f"{path}: its grid differs from the first file's", "give files of one grid")
        return source

    return series.joined(list(groups[0]), read_frame, first)


def _from_frames(
    paths: Sequence[Path],
    read_contents: Callable[[Path], Arrays | Table],
    leader: Path,
    leading: FieldData,
    options: ReadOptions,
) -> FieldData:
    """The series in which each file holds a whole field, or one component on the same grid as the others."""

    def read_one(path: Path) -> FieldData:
        return _read_one(path, options, read_contents(path))

    if options.time_axis is not None and len(paths) > 1:
        parts = [leading if path is leader else read_one(path) for path in paths]
        if whole := joining.joined_in_time(parts, paths, options):
            return whole
    # The name of a file's first component -> (the files that have it, the first of them with samples, its field).
    groups: dict[str, tuple[list[Path], Path, FieldData]] = {leading.components[0].name: ([], leader, leading)}
    for path in paths:
        source = leading
        if len(leading.components) == 1 and path is not leader:
            with suppress(NoSamplesError):
                source = read_one(path)
        groups.setdefault(source.components[0].name, ([], path, source))[0].append(path)
    sources = [
        series.joined(members, read_one, source, members.index(path)) for members, path, source in groups.values()
    ]
    if len(sources) == 1:
        return sources[0]
    return series.side_by_side(sources, [path for _, path, _ in groups.values()], options)


def _contents(path: Path, options: ReadOptions) -> Arrays | Table:
    with _errors_naming(path):
        return _prepared(_reader(path).read(path, options))


def _prepared(contents: Arrays | Table) -> Arrays | Table:
    if isinstance(contents, Table):
        return contents
    if matrix := lists.plain_matrix(contents):
        return matrix
    contents = tracks.with_groups_numbered(contents)
    contents = complex_parts.as_complex(contents)
    contents = positions.with_cell_centres(contents)
    contents = resolver.unstacked(contents)
    return positions.without_placeholders(contents)


def _source_of(contents: Arrays | Table, options: ReadOptions) -> FieldData:
    source = _from_table(contents, options) if isinstance(contents, Table) else _from_arrays(contents)
    if options.spacing:
        source = _respaced(source, options.spacing)
    if not options.units:  # otherwise they are converted, and checked then
        require_one_length_unit(source.axes)
    if (options.tracks or options.groups) and source.labels is None:
        kind = "tracks" if options.tracks else "groups"
        raise DataError(
            f"the file holds a grid of arrays, and {quoted(getattr(options, kind))} does not label its nodes",
            f"leave the {kind} out",
        )
    return source


def _read_one(path: Path, options: ReadOptions, contents: Arrays | Table) -> FieldData:
    with _errors_naming(path):
        source = _source_of(contents, options)

    def load(frame: tuple[int, ...]) -> Array:
        with _errors_naming(path):
            return source.load(frame)

    return replace(source, load=load)


def _from_table(contents: Table, options: ReadOptions) -> FieldData:
    contents = positions.without_unplaced_rows(contents)
    contents = tracks.with_labels_numbered(contents, options)
    contents, options = complex_parts.as_frames(contents, options)
    contents = tracks.with_velocities(contents, options)
    return tables.as_source(contents, cylinders.guided(contents.labels or (), options))


def _from_arrays(contents: Arrays) -> FieldData:
    def from_list(listed: Table) -> FieldData:
        source = _from_table(listed, options)
        first = source.axes[0].variable
        if geographic_axis(first) is not None and not is_rotated(first):
            return source
        return replace(source, auxiliaries=[*source.auxiliaries, *projections(source.components, contents.arrays)])

    contents = positions.with_positions_from_widths(contents)
    if found := staggered.as_source([contents]):
        return found
    staggered.require_placed(contents)
    contents = layout.with_time_as_an_axis(positions.without_other_grids(contents))
    options = contents.options
    cylinders.require_positions(contents)
    contents = replace(contents, options=cylinders.guided([array.variable for array in contents.arrays], options))
    if listed := lists.as_table(contents, curved=False):
        return from_list(listed)
    try:
        return arrays.as_source(replace(contents, notes=list(contents.notes)))
    except NoGridError:
        if listed := lists.as_table(contents, curved=True):
            return from_list(listed)
        raise


def read_point_axes(path: Path, coordinates: Sequence[str]) -> list[Axis]:
    """A list of points, with each coordinate's name and unit as the file has them."""
    with _errors_naming(path):
        if _reader(path) is npz:
            axes = npz.read_points(path, coordinates)
        else:
            listed = table.read(path, ReadOptions())
            axes = tables.as_points(listed, coordinates)
            for note in listed.notes:
                if note.doubtful:
                    warnings.warn(KernelgenWarning(f"{path}: {note.text}", "check the file"), stacklevel=1)
        if len(axes) != len(coordinates):
            raise DataError(f"the points have {len(axes)} columns", f"give {', '.join(coordinates)}")
    return [
        Axis(replace(axis.variable, name=axis.variable.name or name), axis.values.astype(float))
        for axis, name in zip(axes, coordinates, strict=True)
    ]


def extras_for(path: Path, written: bool) -> list[extras.Need]:
    """The optional packages needed to read or write a file, as far as its name tells."""
    name = path.name.lower().removesuffix(".gz")
    modules = _LIBRARIES.get(_READERS.get(Path(name).suffix, table), {})
    return [
        extras.Need(module, extra, path.name)
        for module, extra in modules.items()
        if not (written and module == "xarray")
    ]


def is_surface(path: Path) -> bool:
    return path.suffix.lower() == ".vtp"


def check_output(path: Path, scattered: bool, inputs: Sequence[Path] = ()) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise KernelgenError(f"{path}: unknown output format", "end the name with .csv, .npz, .nc or .vti")
    writer = _WRITERS[path.suffix.lower()]
    if writer is netcdf:
        extras.require("netCDF4", "netcdf", "writing NetCDF")
    if writer is not vti:
        return
    extras.require("vtkmodules.vtkIOXML", "vtk", "writing VTK")
    if scattered and not is_surface(path):
        raise KernelgenError(f"{path}: a .vti file holds a grid, not points", "use .csv, .npz or .nc")
    prefix = str(vtk.frame_path(path.parent.resolve() / path.name, 1)).removesuffix(f"0001{path.suffix.lower()}")
    if any(str(given.resolve()).startswith(prefix) for given in inputs):
        raise KernelgenError(f"{path}: an input would be overwritten by one of its frames", "choose another name")


def write(path: Path, header: Header, frames: Iterable[Sequence[Array]]) -> None:
    check_output(path, header.scattered)
    if is_surface(path) and header.cells is None:
        raise KernelgenError(f"{path}: a .vtp file holds the values on a wall", "use .csv, .npz, .nc or .vti")
    writer = _WRITERS[path.suffix.lower()]
    if writer is vti:  # may write several files
        vti.write(path, header, frames)
    else:
        with replacing(path) as scratch:
            writer.write(scratch, header, frames)


def _reader(path: Path) -> ModuleType:
    with path.open("rb") as file:
        start = file.read(10)
    by_name = nifti if path.name.lower().endswith(".nii.gz") else _READERS.get(path.suffix.lower(), table)
    return _SIGNATURES.get(start[:4]) or _SIGNATURES.get(start) or by_name


@contextmanager
def _errors_naming(path: Path) -> Iterator[None]:
    """Puts the file's name in front of any error that is raised while it is read."""
    try:
        yield
    except DataError as error:
        raise error.about(path).worded_for(Interface.COMMAND) from None
    except (OSError, RuntimeError) as error:
        raise DataError(
            f"{path}: cannot be read ({getattr(error, 'strerror', None) or error})", "check the file"
        ) from None


def _respaced(source: FieldData, spacing: Sequence[float]) -> FieldData:
    if source.scattered or source.readings:
        raise DataError("scattered or staggered samples have no spacing", "leave it out")
    if len(spacing) not in (1, len(source.axes)) or not all(0 < step < np.inf for step in spacing):
        raise DataError(f"the spacing is {list(spacing)}", f"give one positive number, or {len(source.axes)} of them")
    steps = np.broadcast_to(spacing, len(source.axes))
    source.notes.append(Note("coordinates replaced by the given spacing, from 0"))
    axes = [
        Axis(Variable(letter), step * np.arange(n)) for letter, step, n in zip("xyz", steps, source.shape, strict=False)
    ]
    return replace(source, axes=axes)
