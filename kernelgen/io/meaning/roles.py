"""Which columns of a table are coordinates, components, flags and frames."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from kernelgen.common.choices import LABELS
from kernelgen.common.messages import Note, Option
from kernelgen.common.regular import is_even
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, quoted
from kernelgen.io import names
from kernelgen.io.contents import Table
from kernelgen.io.meaning import framing, validity
from kernelgen.io.meaning.components import are_named, choose_components, is_vector
from kernelgen.io.meaning.gridding import are_scattered, grid_axis
from kernelgen.io.meaning.resolver import coordinate_rank, space_and_time, split_columns
from kernelgen.io.model import ReadOptions, Variable

# Samples lie in a plane if they span less than this fraction of their width across it. A tilt of this size changes a
# strain by 0.04% of itself.
_FLAT = 0.02
# A table without a header has at most this many coordinates.
_MOST_AXES = 3
_NAME_THEM = Option("columns", "x,y,u,v", "name the columns, as in {}")


@dataclass
class Roles:
    #: Axis (0, 1 or 2) -> column, for the axes along which the coordinate varies.
    coordinates: dict[int, int]
    components: list[int]
    flags: list[int]
    frames: list[int] = field(default_factory=list)
    #: Columns that have one value in each frame, such as the time beside a frame's number.
    auxiliaries: list[int] = field(default_factory=list)


class Columns:
    """A table's columns, with whatever labels it has."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.values = np.ascontiguousarray(table.numbers.T)
        self._options, self._unread, self._notes, self._lines = options, table.unread, table.notes, table.lines
        self._framing, self._moving = table.framing, table.moving
        self.named = table.labels is not None
        self.labels = [Variable(f"column {number + 1}") for number in range(len(self.values))]
        for number, label in enumerate(table.labels or ()):
            self.labels[number] = label
        self._selected = self._apply_columns_option()
        #: For a law in time, the columns of its coordinates, if the time is named as such.
        self._spacetime = space_and_time(self.labels, self._selected, options, self._varies)
        if self._spacetime:
            components = [i for i in self._selected if i not in self._spacetime]
            self._selected = [*self._spacetime, *components] if components else []
        #: The columns that number the tracks and the groups, if they were asked for.
        self.labelling = {
            kind: self._label_column(kind, word) for kind in LABELS if (word := getattr(options, kind)) is not None
        }
        # For a law in time, a reading between the usual times is no stray row.
        lines = () if self._spacetime else table.lines
        self.axis = functools.cache(lambda column: grid_axis(self.values[column], self.labels[column], lines))

    def roles(self) -> Roles:
        used = [
            i
            for i, column in enumerate(self.values)
            if i not in self.labelling.values() and (not np.isnan(column).all() or (self.named and i in self._unread))
        ]
        flags = [i for i in used if validity.is_flag(self.labels[i].name, self._options) and i not in self._unread]
        if self._selected:
            axes, components = self._split_selected()
            coordinates = self._varying(axes)
            rest = [i for i in range(len(self.labels)) if i not in self._selected]
            flags = [i for i in flags if i in rest or self.labels[i].name in validity.ruled_names(self._options)]
            return self._with_frames(coordinates, components, flags, rest)
        rest = [i for i in used if i not in flags]
        if named := self.named_coordinates():
            rest = [i for i in rest if self._axis_of(i) is None]
        else:
            named, rest = self._coordinates_by_values([i for i in rest if i not in self._unread])
        coordinates = self._in_the_specs_plane(self._varying(named))
        if not self.named:
            roles = self._by_position(coordinates, rest, flags, plane=len(named) > len(coordinates))
            self._require_a_field(roles, rest)
            return roles
        roles = self._with_frames(coordinates, [], flags, rest)
        rest = [i for i in rest if i not in (*roles.frames, *roles.auxiliaries)]
        if self._spacetime:  # such as the frame's number beside its time, or a sensor's name
            expected = self._options.expected_components
            rest = [i for i in rest if self.labels[i].name in expected or not names.is_frame(self.labels[i])] or rest
        chosen = choose_components([self.labels[i] for i in rest], list(coordinates), self._options)
        roles.components = [rest[i] for i in chosen]
        self._require_a_field(roles, rest)
        if self._options.valid is None:
            component_labels, others = ([self.labels[i] for i in side] for side in (roles.components, rest))
            roles.flags = [i for i in flags if validity.concerns(self.labels[i], component_labels, others)]
        return roles

    def are_scattered(self, columns: Sequence[int]) -> bool:
        return self._options.survey or self._moving or are_scattered([self.axis(column) for column in columns])

    def named_coordinates(self) -> dict[int, int]:
        """Axis -> column. Physical coordinates win over pixels and indices."""
        if self._spacetime:
            return dict(enumerate(self._spacetime))
        found = {}
        for axis in range(3):
            if candidates := [i for i in range(len(self.labels)) if self._axis_of(i) == axis]:
                ranks = []
                for i in candidates:
                    may_be_index = len(candidates) > 1 and self._holds_indices(i)
                    ranks.append((*coordinate_rank(self.labels[i], may_be_index), len(self.labels[i].name) > 1))
                if ranks.count(min(ranks)) > 1:
                    rivals = " and ".join(str(self.labels[i]) for i in candidates)
                    raise DataError(
                        f"the columns {rivals} could each be {'xyz'[axis]}",
                        Option("columns", phrase="choose with {}, by number"),
                    )
                found[axis] = candidates[ranks.index(min(ranks))]
        return found

    def _split_selected(self) -> tuple[dict[int, int], list[int]]:
        """The user's columns as (axis -> column, the components)."""
        selected = self._selected
        if self._spacetime:
            return dict(enumerate(self._spacetime)), selected[len(self._spacetime) :]
        leading = len(list(itertools.takewhile(lambda column: self._axis_of(column) is not None, selected)))
        split = split_columns(self._options, [place < leading for place in range(len(selected))])
        count = self._grid_prefix(selected) if split is None else len(split[0])
        return dict(enumerate(selected[:count])) or self.named_coordinates(), selected[count:]

    def _in_the_specs_plane(self, coordinates: dict[int, int]) -> dict[int, int]:
        """For a plane spec, the coordinates without one that hardly varies, such as a flat specimen's height."""
        spans = {axis: np.ptp(self.values[column]) for axis, column in coordinates.items()}
        lengths = all(names.geographic_axis(self.labels[column]) is None for column in coordinates.values())
        if len(self._options.expected_coordinates) != 2 or len(spans) != 3 or not lengths or self._spacetime:
            return coordinates
        thin, middle, _ = sorted(spans, key=spans.__getitem__)
        if spans[thin] > _FLAT * spans[middle]:
            return coordinates
        text = f"{self.labels[coordinates[thin]].name} spans {spans[thin] / spans[middle]:.2%} of the samples' width"
        self._notes.append(Note(f"{text}, so they are taken as plane", Option("columns")))
        return {axis: column for axis, column in coordinates.items() if axis != thin}

    def _require_a_field(self, roles: Roles, others: Sequence[int]) -> None:
        """Refuses components that are all zero while other columns are not.

        A field map may have columns for both B and E, whichever of the two it holds.
        """
        nonzero = [
            i for i in others if np.nan_to_num(self.values[i]).any() and not validity.looks_like_flag(self.values[i])
        ]
        if len(nonzero) >= len(roles.components) > 0 and not np.nan_to_num(self.values[roles.components]).any():
            first, second = (", ".join(self.labels[i].name for i in side) for side in (roles.components, nonzero))
            raise DataError(
                f"the components may be {first}, which are all zero, or among {second}",
                Option("columns", phrase="choose with {}"),
            )

    def _varies(self, column: int) -> bool:
        return bool(np.fmax.reduce(self.values[column]) > np.fmin.reduce(self.values[column]))

    def _axis_of(self, column: int) -> int | None:
        if column in self._spacetime:
            return self._spacetime.index(column)
        if self.labels[column].name in self._options.expected_components:
            return None
        label, expected = self.labels[column], self._options.expected_coordinates
        if self._options.survey and names.is_height(label):
            return len(expected) - 1
        axis = names.axis_of(label, expected)
        return names.declared_axis(label) if axis is None else axis

    def _apply_columns_option(self) -> list[int]:
        """The columns that the user picked by name or number. Names that the file lacks relabel its columns instead."""
        wanted, count = self._options.columns, len(self.labels)
        picked = [self.lookup(word) for word in wanted]
        if None not in picked:
            if len(set(picked)) < len(picked):
                raise DataError("one column is asked for twice", "give each once")
            return [column for column in picked if column is not None]
        if len(wanted) > count or any(map(str.isdecimal, wanted)) or (self.named and len(wanted) < count):
            raise DataError(
                f"{quoted(wanted[picked.index(None)])} is asked for, but the columns are "
                f"{', '.join(map(str, self.labels))}",
                f"pick from those by name or number, or label all {count}",
            )
        self.named = True
        self.labels = [names.parse_label(word.strip("-_")) for word in wanted] + [Variable("")] * (count - len(wanted))
        return []

    def tracks_and_groups(self) -> Array | None:
        """Each row's track and group, as (rows, 2). The one that was not asked for is 0. None if neither was."""
        zeros = np.zeros(len(self.values[0]))
        found = [self.values[self.labelling[kind]] if kind in self.labelling else zeros for kind in LABELS]
        return np.stack(found, axis=1) if self.labelling else None

    def _label_column(self, kind: str, word: str) -> int:
        if (column := self.lookup(word)) is None:
            known = ", ".join(map(str, self.labels))
            raise DataError(f"the {kind} are to be {quoted(word)}, but the columns are {known}", "pick one of those")
        if np.isnan(self.values[column]).any():
            raise DataError(f"{self.labels[column]} does not give every row a number", f"number the {kind}")
        return column

    def lookup(self, word: str) -> int | None:
        """The column that the user means by a name or a number."""
        return names.column_of(self.labels, word)

    def _varying(self, coordinates: dict[int, int]) -> dict[int, int]:
        if self._spacetime or (self._options.survey and len(coordinates) == len(self._options.expected_coordinates)):
            return coordinates
        return {axis: column for axis, column in coordinates.items() if len(self.axis(column)[0]) > 1}

    def _holds_indices(self, column: int) -> bool:
        """Whether the column holds indices: whole numbers from 0 or 1, with none skipped."""
        distinct = np.unique(self.values[column])
        return distinct[0] in (0, 1) and len(distinct) > 1 and bool(np.all(np.diff(distinct) == 1))

    def _is_grid(self, columns: Sequence[int], frames: Sequence[int] = ()) -> bool:
        """Whether these columns give each row a node of its own, exact repeats aside."""
        nodes = np.zeros(self.values.shape[1])
        for axis, index in (
            *map(self.axis, columns),
            *(np.unique(self.values[i], return_inverse=True) for i in frames),
        ):
            nodes = nodes * len(axis) + index
        distinct = 1 + np.count_nonzero(np.diff(np.sort(nodes)))
        if distinct == len(nodes) or distinct < len(nodes) / 2:
            return bool(distinct == len(nodes))
        return bool(distinct == np.unique(np.nan_to_num(self.values), axis=1).shape[1])

    def _grid_prefix(self, columns: Sequence[int], scattered: bool = True) -> int:
        """How many of the leading columns are coordinates."""
        dimension = len(self._options.expected_coordinates)
        for count in range(1, min(len(columns), _MOST_AXES + 1)):
            leading = columns[:count]
            frames = [i for i in self._frame_like() if i not in columns[:count]]
            # Any column of distinct numbers would look like an unevenly spaced axis.
            if count == 1 and dimension != 1 and not is_even(self.axis(leading[0])[0]):
                continue
            if not are_scattered(list(map(self.axis, leading))) and self._is_grid(leading, frames):
                return count
        if scattered and dimension and len(columns) == dimension + len(self._options.expected_components):
            return dimension
        if scattered and not dimension and len(columns) in (4, 6):
            return len(columns) // 2
        cause = "the first columns do not give each row its own node of a grid, so the coordinates are unclear"
        raise DataError(cause, _NAME_THEM, "if the rows hold only values, add their positions")

    def _coordinates_by_values(self, columns: list[int]) -> tuple[dict[int, int], list[int]]:
        """(axis -> column for the leading columns that span a grid, the columns after them)."""
        if self.named and not self._options.columns and self._holds_only_values(columns):
            raise DataError(
                f"the table has the values {', '.join(self.labels[i].name for i in columns)}, and no positions",
                "add each row's position",
                "give a table of the positions as a further file",
            )
        if any(names.is_curvilinear(self.labels[i]) for i in columns[:2]):
            raise DataError("the coordinates look polar, but are not r, phi and z", _NAME_THEM, Option("coordinates"))
        numbering = [i for i in columns if self.named and self.labels[i].name and names.is_index(self.labels[i])]
        if numbering[:1] == columns[:1] and len(numbering) == 1 and len(self._options.expected_coordinates) != 1:
            try:
                self._grid_prefix(columns[1:], scattered=False)
            except DataError:
                raise self._no_positions(columns[0]) from None
        count = self._grid_prefix(columns)
        first, rest = columns[:count], columns[count:]
        if all(map(self._holds_indices, first)):  # row numbers or indices may precede the physical coordinates
            try:
                others = self._grid_prefix(rest)
            except DataError:
                others = len(rest)
            if len(rest) - others >= max(others, 2) and (count == 1 or self._same_nodes(first, rest[:others])):
                first, rest = rest[:others], rest[others:]
        elif (
            len(rest) >= count + 2
            and all(map(self._holds_indices, rest[:count]))
            and self._same_nodes(first, rest[:count])
        ):
            rest = rest[count:]
        if len(first) == 2 and len(rest) >= 3 and np.ptp(self.values[rest[0]]) == 0 and not self.named:
            if len(rest) == 3 or validity.looks_like_flag(self.values[rest[2]]):
                raise DataError(f"{self.labels[rest[0]]} is constant, and may be z or a component", _NAME_THEM)
            first, rest = [*first, rest[0]], rest[1:]
        if len(first) == 1 and len(self._options.expected_coordinates) != 1 and self._labels_rows(first[0], rest):
            raise self._no_positions(first[0])
        if self.named and self.are_scattered(first):
            taken = ", ".join(self.labels[i].name for i in first)
            self._notes.append(Note(f"{taken} are taken as the coordinates by position alone", _NAME_THEM, True))
        return dict(enumerate(first)), rest

    def _holds_only_values(self, columns: list[int]) -> bool:
        labels = [self.labels[i] for i in columns]
        return is_vector(labels) or (len(labels) == 2 and are_named(labels, ReadOptions(), usual_stem=True))

    def _no_positions(self, numbering: int) -> DataError:
        return DataError(
            f"{self.labels[numbering]} numbers the rows, and the table has no positions that are named as such",
            "add each row's position",
            Option("columns", "x,y,u,v", "name the columns that hold them, as in {}"),
        )

    def _labels_rows(self, column: int, rest: list[int]) -> bool:
        """Whether a column of whole numbers is an identifier, not a line's coordinate."""
        values = self.values[column]
        shuffled = len(set(np.sign(np.diff(values)))) > 1
        return not np.any(values % 1) and (shuffled or len(rest) > 3 or names.is_index(self.labels[column]))

    def _same_nodes(self, left: Sequence[int], right: Sequence[int]) -> bool:
        sizes = [sorted(n for i in side if (n := len(self.axis(i)[0])) > 1) for side in (left, right)]
        return sizes[0] == sizes[1]

    def _by_position(self, coordinates: dict[int, int], rest: list[int], flags: list[int], plane: bool) -> Roles:
        """The roles in a table without a header: components follow the coordinates, and later integers are flags."""
        count = len(self._options.expected_components) or max(len(coordinates), 2)
        if len(coordinates) == 2 and count == 2 and plane and len(rest) >= 3:
            return Roles(
                coordinates,
                [rest[axis] for axis in (*coordinates, 3 - sum(coordinates))],
                flags + self._flags(rest[3:]),
            )
        return Roles(coordinates, rest[:count], flags + self._flags(rest[count:]))

    def _flags(self, columns: Sequence[int]) -> list[int]:
        return [i for i in columns if validity.looks_like_flag(self.values[i])]

    def _frame_like(self) -> list[int]:
        return framing.candidates(self.labels, self._framing)

    def _with_frames(
        self, coordinates: dict[int, int], components: list[int], flags: list[int], rest: list[int]
    ) -> Roles:
        candidates = [
            i for i in self._frame_like() if i in rest and self.labels[i].name not in self._options.expected_components
        ]
        roles = Roles(coordinates, components, flags)
        if candidates:
            places = list(coordinates.values())
            scattered = bool(places) and self.are_scattered(places)
            nodes = [self.values[i] if scattered else self.axis(i)[1] for i in places]
            samples = framing.Samples(self.values, self.labels, self._lines, nodes, scattered, self._framing)
            roles.frames, roles.auxiliaries = framing.frames_and_auxiliaries(samples, candidates, self._options)
        return roles
