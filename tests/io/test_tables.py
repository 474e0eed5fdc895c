"""One table, saved in many ways, reads the same or is refused with the cause."""

import random

import numpy as np
import pytest
from conftest import swept

from kernelgen import KernelgenError
from kernelgen.io import files
from kernelgen.io.model import ReadOptions

X, Y = 0.5 + 0.25 * np.arange(5), -1.5 + 0.5 * np.arange(4)
VALUES = np.random.default_rng(0).normal(size=(5, 4, 2)).round(3)
NODES = [(i, j) for j in range(4) for i in range(5)]


def rows(layout="{x} {y} {u} {v}", nodes=NODES, bad=None):
    """`bad` is the layout of node (1, 2)."""
    return "".join(
        (bad if bad is not None and (i, j) == (1, 2) else layout).format(
            x=X[i], y=Y[j], u=VALUES[i, j, 0], v=VALUES[i, j, 1], i=i, j=j, n=n
        )
        + "\n"
        for n, (i, j) in enumerate(nodes)
    )


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "t.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        source = files.read(tmp_path / "t.txt", ReadOptions(**options))
        return source, source.load(next(source.indices()))

    return read


CSV = rows("{x},{y},{u},{v}")
WITH_MICRONS = "x [µm]\ty [µm]\tu\tv\n" + rows("{x}\t{y}\t{u}\t{v}")
SAME = {
    "bare": rows(),
    "csv": "x,y,u,v\n" + CSV,
    "quoted": '"x","y","u","v"\n' + rows('"{x}","{y}","{u}","{v}"'),
    "quoted decimal commas": "x,y,u,v\n" + rows('"{x}","{y}","{u}","{v}"').replace(".", ","),
    "semicolons": "x;y;u;v\r\n" + rows("{x};{y};{u};{v}\r").replace(".", ","),
    "spaces and decimal commas": rows().replace(".", ","),
    "trailing separators": "x;y;u;v;\n" + rows("{x};{y};{u};{v};"),
    "bars and old line ends": ("x|y|u|v\n" + rows("{x}|{y}|{u}|{v}")).replace("\n", "\r"),
    "preamble and footer": "Run 7 of 2020\n5 4\n\n# a comment\nx,y,u,v\n" + CSV + "\n,,,\nend of data\n",
    "comments between rows": rows(nodes=NODES[:7]) + "# more\n\n" + rows(nodes=NODES[7:]),
    "row of units": "y,x,v,u\nmm,mm,m/s,m/s\n" + rows("{y},{x},{v},{u}"),
    "row of dashes and an empty flag": "x,y,u,v,flag\n-,-,-,-,-\n" + rows("{x},{y},{u},{v},"),
    "bom": ("x,y,u,v\n" + CSV).encode("utf-8-sig"),
    "utf-16": WITH_MICRONS.encode("utf-16"),
    "utf-16 unmarked": WITH_MICRONS.encode("utf-16-be"),
    "code page": WITH_MICRONS.encode("cp1252"),
    "shuffled": rows(nodes=random.Random(0).sample(NODES, 20)),
    "descending": rows(nodes=NODES[::-1]),
    "repeated row": rows(nodes=NODES + NODES[:1]),
    "fortran": rows("{x:.3E} {y:.3E} {u:.3E} {v:.3E}").replace("E", "D"),
    "three-digit exponents": rows("{x:.3f}+000 {y} {u} {v}"),
    "units in cells": "x,y,u,v\n" + rows("{x} mm,{y}mm,{u} m/s,{v} m/s"),
    "a separator after spaces": "x y u v\n" + rows("{x} {y} {u} {v};"),
    "units and dashes": "x,y,u,v,flag\nmm,mm,-,-,-\n" + rows("{x},{y},{u},{v},0"),
    "full-width digits": rows().replace("0.5 ", "０．５ "),
    "tecplot": 'TITLE = "a"\nVARIABLES = "Y mm"\n"X mm"\n"U m/s" "V m/s"\nZONE I=5, J=4\n' + rows("{y} {x} {u} {v}"),
    "tecplot unquoted": "VARIABLES = X, Y, P, U, V\nZONE I=5, J=4, F=POINT\n" + rows("{x} {y} {n} {u} {v}"),
    "opera": "5 4 1 2\n1 X [MM]\n2 Y [MM]\n3 BX [T]\n4 BY [T]\n0\n" + rows(),
    "comsol": "% Model: a.mph\n% Length unit: m\n% x  y  mf.normB (T) mf.Bx (T) @ t=0  mf.By (T) @ t=0\n"
    + rows("{x} {y} 1 {u} {v}"),
    "paraview": '"U:0","U:1","Points:0","Points:1","Points:2"\n' + rows("{u},{v},{x},{y},0"),
    "fluent": "nodenumber, x-coordinate, y-coordinate, x-velocity, y-velocity\n" + rows("{n}, {x}, {y}, {u}, {v}"),
    "pandas": ",x,y,u,v\n" + rows("{n},{x},{y},{u},{v}"),
    "indices": "i j x y u v\n" + rows("{i} {j} {x} {y} {u} {v}"),
    "indices without header": rows("{i} {j} {x} {y} {u} {v}"),
    "row numbers without header": rows("{n} {x} {y} {u} {v}"),
    "pixels beside millimetres": "x;y;x (mm);y (mm);U pix;V pix;U [m/s];V [m/s]\n"
    + rows("{i};{j};{x};{y};9;9;{u};{v}"),
    "errors beside values": "x y u_std v_std u v\n" + rows("{x} {y} 1 1 {u} {v}"),
    "long names": "x [mm];y [mm];Velocity |V| [m/s];Velocity u [m/s];Velocity v [m/s]\n" + rows("{x};{y};3;{u};{v}"),
    "a text column": "label,x,y,u,v\n" + rows("run A,{x},{y},{u},{v}"),
    "a plane in y and z": "x y z v w\n" + rows("3 {x} {y} {u} {v}"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_ways_to_save_one_table(read, content):
    source, values = read(content)
    np.testing.assert_array_equal(np.concatenate([axis.values for axis in source.axes]), np.r_[X, Y])
    np.testing.assert_array_equal(values, VALUES)


GAPPY = {
    "absent row": rows(bad=""),
    "empty cells": "x,y,u,v\n" + rows("{x},{y},{u},{v}", bad="{x},{y},,"),
    "nan": rows(bad="{x} {y} NaN {v}"),
    "spreadsheet error": "u,v,x,y\n" + rows("{u},{v},{x},{y}", bad="#DIV/0!,{v},{x},{y}"),
    "fill value": rows(bad="{x} {y} -9999 -9999"),
    "chc": "x y u v CHC\n" + rows("{x} {y} {u} {v} 1", bad="{x} {y} 5 5 -1"),
    "chc without header": rows("{x} {y} {u} {v} 1", bad="{x} {y} 5 5 -1"),
    "flags": "# x y u v flags mask\n" + rows("{x} {y} {u} {v} 0 0", bad="{x} {y} 5 5 1 0"),
    "status": "x y u v Status\n" + rows("{x} {y} {u} {v} 0", bad="{x} {y} 5 5 16"),
    "mask of good vectors": "x y u v mask\n" + rows("{x} {y} {u} {v} 1", bad="{x} {y} 0 0 0"),
    "booleans": "x,y,u,v,valid\n" + rows("{x},{y},{u},{v},True", bad="{x},{y},5,5,False"),
    "davis": '#DaVis 8.1 2D-vector 32 5 4 "position" "mm" "position" "mm" "velocity" "m/s"\n'
    + rows(bad="{x} {y} 0 -0"),
}


@pytest.mark.parametrize("content", GAPPY.values(), ids=GAPPY)
def test_ways_to_mark_one_gap(read, content):
    expected = VALUES.copy()
    expected[1, 2] = np.nan
    np.testing.assert_array_equal(read(content)[1], expected)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no rows of numbers"),
        (rows(bad="{x} {y} {u}"), "line 12 has 3 cells"),
        (rows(bad="{x} {y} 1.2.3 {v}"), "line 12 has '1.2.3'"),
        (rows(bad="{x} {y} 1,5 {v}"), "one decimal mark"),
        (rows() + "1.5 0.0", "line 21 has 2 cells"),
        ("x y u v\n" + rows() + "0.5 -1.5 9 9\n", "different values at x = 0.5, y = -1.5"),
        ("x y u v mask\n" + rows("{x} {y} {u} {v} 1", bad="{x} {y} 5 5 0"), "--valid 'mask>0'"),
        (rows("{x} {y} {u} {v} 0", bad="{x} {y} 5 5 1"), "--valid"),
        (rows("{x} {y} 0 {u} {v}"), "may be z or a component"),
        ("x y speed direction\n" + rows(), "say which with --direction"),
        ("x [mm],y [m],u,v\n" + CSV, "differ in units"),
        ("y x u v extra\n" + rows(), "does not match the 4 columns"),
        ("x,y,u,v\n" + rows("{x} mm,{y},{u},{v}", bad="{x} cm,{y},{u},{v}"), "line 13 has '0.75 cm'"),
        ("x y u v\n" + rows("{x} {y} {u} {v}?"), "v has '-0.132\\?' where numbers belong"),
        ("x y u v\n" + rows() + "0.6 0 1 1\n", "line 22 has x = 0.6"),
        (rows(bad="{x} {y} inf 1"), "infinite"),
    ],
    ids=lambda value: value[-20:],
)
def test_refusals_name_the_cause(read, content, words):
    with pytest.raises(KernelgenError, match=words):
        read(content)


def test_a_place_called_davis_keeps_its_zeros(read):
    _, values = read("# UC Davis wind tunnel\nx y u v\n" + rows(bad="{x} {y} 0 0"))
    assert values[1, 2].tolist() == [0, 0]


@pytest.mark.parametrize(("given", "axis"), [([179, 180, -179], [179, 180, 181]), ([359, 0, 1], [-1, 0, 1])])
def test_longitudes_stay_in_a_usual_range(read, given, axis):
    source, _ = read("lon lat u v\n" + "".join(f"{lon} {lat} 1 2\n" for lon in given for lat in range(3)))
    assert source.axes[0].values.tolist() == axis


def test_unknown_names_are_not_guessed_among(read):
    with pytest.raises(KernelgenError, match="which of a, b, c are the components"):
        read("x y a b c\n" + rows("{x} {y} 1 {u} {v}"), expected_components=["u", "v"])


def test_options_override_the_guesses(read):
    content = rows("{v} {y} 7 {x} {u}")
    for columns in (["4", "2", "5", "1"], ["v", "y", "_", "x", "u"]):
        np.testing.assert_array_equal(read(content, columns=columns)[1], VALUES)
    content = "a b c d q\n" + rows("{x} {y} {u} {v} 2.5", bad="{x} {y} 0 0 1.1")
    for options, missing in (
        ({}, 0),
        ({"valid": "q>2"}, 2),
        ({"valid": "5>2"}, 2),
        ({"zeros": "missing"}, 2),
        ({"missing_value": 0}, 2),
    ):
        assert np.isnan(read(content, columns=list("abcd"), **options)[1]).sum() == missing
    source, values = read(
        ("1:2:3:4\n" + rows("{x}:{y}:{u}:{v}")).encode("cp037"),
        separator=":",
        encoding="cp037",
        skip_lines=1,
        spacing=[2],
    )
    assert np.array_equal(values, VALUES)
    assert source.axes[0].values[1] == 2


def test_units_rounding_and_tensors(read):
    axis = 100 + 0.3125 * np.arange(30)
    source, _ = read(
        "X mm, Y mm, U m/s, V m/s\n" + "".join(f"{a:.2f}, {b:.4g}, 1, 2\n" for a in axis for b in axis - 99)
    )
    assert [str(one) for one in (source.axes[0].variable, source.components[1])] == ["X [mm]", "V [m/s]"]
    np.testing.assert_allclose([one.values for one in source.axes], [axis, axis - 99], atol=2e-3)
    source, _ = read("x y eps_xx eps_xy eps_yy\n" + rows("{x} {y} 1 2 3"))
    assert [one.name for one in source.components] == ["eps_xx", "eps_yy", "eps_xy"]


def test_a_time_column_gives_frames(read):
    source, first = read("t x y u v\n" + rows("0.5 {x} {y} {u} {v}") + rows("2 {x} {y} {v} {u}"))
    assert source.frames[0].values.tolist() == [0.5, 2]
    np.testing.assert_array_equal([first, source.load((1,))[..., ::-1]], [VALUES, VALUES])


@pytest.mark.parametrize("count", [300, swept(2000)])
def test_any_bytes_give_a_field_or_a_kernelgen_error(read, count):
    rng, accepted = random.Random(2), 0
    seeds = [one if isinstance(one, bytes) else one.encode() for one in (*SAME.values(), *GAPPY.values())]
    pieces = [bytes([n]) for n in b'0159.,;-e "\t\n\r#%[(x\0\xff'] + [
        b"",
        b"nan",
        b"1e999",
        b"1e300",
        b"\n\n",
    ]
    for _ in range(count):
        content = rng.choice(seeds)[: rng.choice([None] * 4 + [rng.randrange(150)])]
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(min(len(content), rng.choice([60, 999])) + 1)
            content = content[:at] + rng.choice(pieces) + content[at + rng.choice([0, 1, 1, 9]) :]
        try:
            source, values = read(content)
        except KernelgenError:
            continue
        assert source.scattered or values.shape == (*source.shape, len(source.components))
        assert not np.isinf(values).any()
        accepted += 1
    assert accepted > count / 20


def test_dates_give_frames(read):
    source, _ = read("time,x,y,u,v\n" + "".join(rows(f"1970-01-0{day}T06:00" + ",{x},{y},{u},{v}") for day in (1, 2)))
    assert source.frames[0].values.tolist() == [21_600, 108_000]
    assert "since 1970" in source.frames[0].variable.unit
