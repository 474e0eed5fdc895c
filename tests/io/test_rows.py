"""Which rows of a table are samples, what tells them apart, and how two tables go together."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.io import savemat

from kernelgen import DataError
from kernelgen.io import files
from kernelgen.io.model import ReadOptions

PLANE = {"expected_coordinates": ("x", "y"), "expected_components": ("u", "v")}
SCALAR = {"expected_coordinates": ("x", "y"), "expected_components": ("p",)}
PLACES = np.random.default_rng(1).uniform(0, 10, (80, 2)).round(3)
SAMPLES = np.c_[PLACES, 6 - PLACES[:, 1], PLACES[:, 0] - 4].round(3)
NAMES = [f"S{number:02}" for number in range(80)]
NODES = np.reshape(np.meshgrid(np.arange(6) / 2, np.arange(5) / 2, indexing="ij"), (2, -1)).T
GRID = np.c_[NODES, 10 + NODES[:, 1], 3 - NODES[:, 0]]
pytestmark = pytest.mark.usefixtures("run")


def table(header, *blocks):
    """CSV text. Each block is one column or several."""
    rows = np.column_stack([np.array(block, object) for block in blocks])
    lines = [header] if header else []
    lines += [",".join(map(str, row)) for row in rows]
    return "\n".join(lines) + "\n"


def read(*texts, **options):
    paths = [Path(f"{number}.csv") for number in range(len(texts))]
    for text, path in zip(texts, paths, strict=True):
        path.write_text(text)
    return files.read_series(paths, ReadOptions(**PLANE | options))


def line(label, values):
    return ",".join([label, *(f"{value:.3f}" for value in values)]) + "\n"


SUMS, MEANS = SAMPLES.sum(axis=0), SAMPLES.mean(axis=0)
STATIONS, NUMBERED = (table("station,x,y,u,v", labels, SAMPLES) for labels in (NAMES, range(80)))
SUMMED_UP = {
    "total": STATIONS + line("Total", SUMS),
    "statistics": STATIONS + "\n" + line("Mean:", MEANS) + line("Std dev", SAMPLES.std(axis=0)),
    "another language": STATIONS + line("Yhteensä", SUMS),
    "no label": STATIONS + line("", SUMS),
    "no positions": STATIONS + line("Grand total,,", SUMS[2:]),
    "among numbered rows": NUMBERED + line("TOTAL", SUMS) + line("Average", MEANS),
    "subtotal": STATIONS.replace("S40", line("Subtotal", SAMPLES[:40].sum(axis=0)) + "S40"),
    "on top": STATIONS.replace("S00", line("Average", MEANS) + "S00"),
    "only numbers": table("x,y,u,v", SAMPLES) + line("", SUMS)[1:],
    "a station called MEAN": STATIONS.replace("S40", "MEAN"),
    "labels that look like numbers": STATIONS.replace("S7", "7"),
}


@pytest.mark.parametrize("name", SUMMED_UP)
def test_only_the_stations_are_samples(name):
    np.testing.assert_array_equal(read(SUMMED_UP[name]).first_frame(), SAMPLES)


@pytest.mark.parametrize(("header", "place"), [("lon,lat", "0,0"), ("lon,lat", "-999,55"), ("x,y", "-9999,-9999")])
def test_a_station_without_a_position_is_left_out(header, place):
    samples = SAMPLES + np.array([20, 50, 0, 0])
    source = read(table(f"{header},u,v", samples) + f"{place},1,1\n")
    np.testing.assert_array_equal(source.first_frame(), samples)


def test_a_station_at_the_origin_among_others_stays():
    assert read(table("lon,lat,u,v", SAMPLES) + "0,0,1,1\n").shape == (81,)


def test_the_corner_of_a_large_symmetric_grid_is_no_total():
    x, y = np.reshape(np.meshgrid(*[np.arange(-50, 51)] * 2), (2, -1))
    assert np.isfinite(read(table("x,y,u,v", x, y, x + y, x - y)).first_frame()).all()


def test_the_centre_of_a_symmetric_grid_is_no_total():
    nodes = np.array([(x, y) for x in (-1, 1, 0) for y in (-1, 1, 0)])
    assert np.isfinite(read(table("x,y,u,v", nodes, nodes[:, ::-1])).first_frame()).all()


@pytest.mark.parametrize("stamped", [False, True])
@pytest.mark.parametrize("again", [[7] * 5, list(range(30)) * 2], ids=["one node", "all nodes"])
def test_readings_of_one_node_are_averaged(rng, stamped, again):
    rows = np.r_[range(30), again]
    noisy = GRID[rows] + np.c_[np.zeros((len(rows), 2)), rng.normal(0, 0.01, (len(rows), 2))]
    source = read(table("x,y,u,v,time", noisy, range(len(rows))) if stamped else table("x,y,u,v", noisy))
    assert not source.frames
    np.testing.assert_allclose(source.first_frame()[1, 2], noisy[rows == 7, 2:].mean(axis=0), rtol=2e-15)
    assert any(note.doubtful and "averaged" in note.text for note in source.notes)


@pytest.mark.parametrize("name", ["T", "T [K]", "t [degC]", "phase", "level"])
def test_a_property_of_each_place_makes_no_frames(name):
    source = read(table(f"x,y,u,v,{name}", SAMPLES, np.where(PLACES[:, 0] < 5, 300, 350)))
    np.testing.assert_array_equal(source.load(()), SAMPLES)


def test_a_time_called_t_makes_frames():
    source = read(table("X,Y,U,V,T", SAMPLES, np.arange(80) // 40))
    np.testing.assert_array_equal(source.load((1,)), SAMPLES[40:])


def test_a_temperature_beside_a_time_makes_no_frames():
    source = read(table("x,y,u,v,T,time", np.tile(GRID, (2, 1)), 300 + np.arange(60) % 4, np.arange(60) // 30))
    assert [axis.variable.name for axis in source.frames] == ["time"]


def test_frames_with_unread_dates_are_not_averaged():
    dates = np.repeat(["01/03/2024", "02/03/2024"], 30)
    with pytest.raises(DataError, match="repeat for each date, but '01/03/2024'"):
        read(table("x,y,u,v,date", np.vstack([GRID, GRID * [1, 1, 1.01, 1]]), dates))


def tracks(labels, clock="t", times=(0, 0.5, 1)):
    """Each particle moves at (u, v) of SAMPLES, and is at its place there at the second time."""
    places = [PLACES + (time - times[1]) * SAMPLES[:, 2:] for time in times]
    return table(f"{labels[0]},{clock},x,y", list(labels[1]) * len(times), np.repeat(times, 80), np.vstack(places))


@pytest.mark.parametrize(
    ("column", "labels", "options"),
    [
        ("track_id", NAMES, {}),
        ("id", [f"{number}a" for number in range(80)], {}),
        ("fish", NAMES, {"tracks": "fish"}),
    ],
)
def test_tracks_labelled_by_text_are_differenced(column, labels, options):
    samples = read(tracks((column, labels)), **options).first_frame()
    np.testing.assert_allclose(samples[np.lexsort(samples.T[:2])], SAMPLES[np.lexsort(PLACES.T)], atol=1e-14)


def test_labels_and_dates_may_outnumber_the_numbers():
    dates = np.repeat([f"2024-03-01T12:00:0{second}" for second in range(3)], 80)
    places = np.vstack([PLACES + second * SAMPLES[:, 2:] for second in (-1, 0, 1)])
    samples = read(table("track,time,note,x,y", 3 * NAMES, dates, ["", "ok"] * 120, places)).first_frame()
    np.testing.assert_allclose(samples[np.lexsort(samples.T[:2])], SAMPLES[np.lexsort(PLACES.T)], atol=1e-14)


def test_tracks_in_a_spreadsheets_dates_draw_a_warning():
    notes = read(tracks(("track", range(80)), "time", (45352, 45353, 45354))).notes
    assert any(note.doubtful and "per day" in note.text for note in notes)


def test_a_time_step_scales_any_clock():
    source = read(tracks(("track", range(80)), times=(0, 1, 3)), time_step=0.1)
    np.testing.assert_allclose(source.first_frame()[:, 2:], 10 * SAMPLES[:, 2:], atol=1e-13)


def test_each_velocity_has_the_unit_of_its_own_coordinate():
    text = tracks(("track", range(80)), "t [s]").replace("x,y", "x [mm],y [m]")
    assert [one.unit for one in read(text, units="si").components] == ["mm/s", "m/s"]


def test_a_label_has_one_number_in_every_file():
    texts = [table("line,x,y,u,v", labels, SAMPLES) for labels in (["a", "b"] * 40, ["c", "a"] * 40)]
    source = read(*texts, groups="line")
    first, second = (source.labels((number,))[:2, 1] for number in (0, 1))
    assert first[0] == second[1]
    assert len({*first, *second}) == 3


@pytest.mark.parametrize(
    ("speed", "direction"), [(5, 999), (5, 990), (5, -9), (5, -999), (5, 400), (99, 200), (999.9, 999), (-1, 200)]
)
def test_codes_for_a_speed_or_a_direction_are_missing(speed, direction):
    winds = np.tile([5.0, 270], (80, 1))
    winds[:7] = speed, direction
    samples = read(table("x,y,wind_speed,wind_direction", PLACES, winds)).first_frame()
    assert np.isnan(samples[:7, 2:]).all()
    assert abs(samples[7:, 2:] - [5, 0]).max() < 1e-14


@pytest.mark.parametrize("directions", [np.linspace(-180, 180, 80), np.linspace(0, 540, 80), np.linspace(-30, 330, 80)])
def test_directions_need_not_lie_between_0_and_360(directions):
    samples = read(table("x,y,current_speed,current_direction", PLACES, np.ones(80), directions)).first_frame()
    assert abs(samples[:, 2] - np.sin(np.radians(directions))).max() < 3e-15


POSITIONS, VALUES = table("x,y", PLACES), table("u,v", SAMPLES[:, 2:])
TWO_TABLES = {
    "row by row": (POSITIONS, VALUES),
    "values first": (VALUES, POSITIONS),
    "no headers": (table("", PLACES), table("", SAMPLES[:, 2:])),
    "by station": (table("station,x,y", NAMES[::-1], PLACES[::-1]), table("station,u,v", NAMES, SAMPLES[:, 2:])),
    "by number": (table("id,x,y", range(79, -1, -1), PLACES[::-1]), table("id,u,v", range(80), SAMPLES[:, 2:])),
    "a file for each component": (POSITIONS, table("v", SAMPLES[:, 3]), table("u", SAMPLES[:, 2])),
    "positions in each": (table("x,y,u", SAMPLES[:, :3]), table("x,y,v", PLACES, SAMPLES[:, 3])),
}


@pytest.mark.parametrize("name", TWO_TABLES)
def test_positions_and_values_in_separate_tables(name):
    np.testing.assert_array_equal(read(*TWO_TABLES[name]).load(()), SAMPLES)


EMPTY = {
    "no bytes": "",
    "a header": "x,y,u,v\n",
    "no values": table("x,y,u,v,snr", NODES, GRID[:, 2:] * np.nan, GRID[:, 2]),
}


@pytest.mark.parametrize("name", EMPTY)
@pytest.mark.parametrize("place", [0, 1])
@pytest.mark.parametrize("samples", [GRID, SAMPLES], ids=["grid", "scattered"])
def test_a_file_without_samples_is_an_empty_frame(name, place, samples):
    texts = [table("x,y,u,v,time", samples, [time] * len(samples)) for time in (5, 6)]
    texts.insert(place, EMPTY[name])
    source = read(*texts)
    assert not np.isfinite(source.load((place,))).any()
    np.testing.assert_array_equal(source.load((2,))[..., -2:].reshape(-1, 2), samples[:, 2:])
    np.testing.assert_array_equal(source.auxiliaries[0].values, np.insert([5.0, 6], place, np.nan))
    assert any(note.doubtful and f"{place}.csv holds no samples" in note.text for note in source.notes)


def test_a_damaged_file_ends_a_series():
    with pytest.raises(DataError, match=r"1\.csv"):
        read(table("x,y,u,v", SAMPLES), "x,y,u,v\n1#2#3#4\n")


def test_an_empty_first_frame_does_not_decide_the_unit_of_directions():
    source = read("", table("x,y,wind_speed,wind_direction", PLACES, np.tile([5.0, 270], (80, 1))))
    np.testing.assert_allclose(source.load((1,))[:, 2], 5, rtol=1e-15)


def test_one_table_of_positions_is_used_for_a_whole_series():
    source = read(POSITIONS, VALUES, table("u,v", 2 * SAMPLES[:, 2:]))
    np.testing.assert_array_equal(source.load((1,)), SAMPLES * [1, 1, 2, 2])


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        ((VALUES,), "no positions"),
        ((POSITIONS, table("u,v", SAMPLES[1:, 2:])), "79 rows"),
        (
            (table("site,x,y", NAMES[1:], PLACES[1:]), table("site,u,v", NAMES, SAMPLES[:, 2:])),
            "no row for the site 'S00'",
        ),
    ],
)
def test_tables_that_do_not_go_together(texts, words):
    with pytest.raises(DataError, match=words):
        read(*texts)


def test_positions_and_values_in_separate_archives():
    np.savez("grid.npz", x=np.arange(6) / 2, y=np.arange(5) / 2)
    np.savez("field.npz", u=GRID[:, 2].reshape(6, 5), v=GRID[:, 3].reshape(6, 5))
    source = files.read_series([Path("grid.npz"), Path("field.npz")], ReadOptions(**PLANE))
    assert source.axes[0].step == 0.5
    np.testing.assert_array_equal(source.load(()).reshape(-1, 2), GRID[:, 2:])


@pytest.mark.parametrize("options", [{}, PLANE, {"columns": list("xyuv")}], ids=["info", "apply", "columns"])
@pytest.mark.parametrize("matrix", [GRID, GRID.T], ids=["rows", "columns"])
def test_a_plain_matrix_is_a_table(options, matrix):
    savemat("a.mat", {"data": matrix, "current": 3.0})
    np.save("a.npy", matrix)
    for name in ("a.mat", "a.npy"):
        np.testing.assert_array_equal(
            files.read(Path(name), ReadOptions(**options)).load(()).reshape(-1, 2), GRID[:, 2:]
        )


def test_a_narrow_grid_of_a_scalar_is_no_table(rng):
    np.save("a.npy", values := rng.normal(size=(40, 8)))
    np.testing.assert_array_equal(files.read(Path("a.npy"), ReadOptions(**SCALAR)).load(())[..., 0], values)


WAVE = np.exp(3j * GRID[:, 2:]) * GRID[:, :1:-1]
CARTESIAN = WAVE.copy().view(float)
POLAR = np.stack([abs(WAVE), np.angle(WAVE, deg=True)], axis=-1).reshape(-1, 4)


def complex_frames(source):
    return (source.load((0,)) + 1j * source.load((1,))).reshape(30, -1)


@pytest.mark.parametrize(
    ("first", "second", "values"),
    [
        ("{}Re [V/m]", "{}Im [V/m]", CARTESIAN),
        ("{}_r", "{}_i", CARTESIAN),
        ("Re{}", "Im{}", CARTESIAN),
        ("Re({})", "Im({})", CARTESIAN),
        ("real({}) [V/m]", "imag({}) [V/m]", CARTESIAN),
        ("{} (real)", "{} (imaginary)", CARTESIAN),
        ("{}_mag", "{}_phase [deg]", POLAR),
        ("|{}|", "arg({})", POLAR),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_the_parts_of_a_complex_vector(first, second, values):
    header = ",".join(part.format(name) for name in ("Ex", "Ey") for part in (first, second))
    source = read(table(f"x,y,{header}", NODES, values))
    assert [one.name for one in source.components] == ["Ex", "Ey"]
    assert abs(complex_frames(source) - WAVE).max() < 2e-14


@pytest.mark.parametrize(
    ("header", "values", "columns"),
    [
        ("magnitude,phase [deg]", POLAR[:, :2], ()),
        ("magnitude,phase [deg]", POLAR[:, :2], ("x", "y", "magnitude", "phase")),
        ("amplitude [Pa],phase [rad]", POLAR[:, :2] * [1, np.pi / 180], ()),
        ("magnitude [dB],phase (deg)", np.c_[20 * np.log10(POLAR[:, 0]), POLAR[:, 1]], ()),
        ("real,imag", CARTESIAN[:, :2], ()),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_the_parts_of_a_complex_scalar(header, values, columns):
    source = read(table(f"x,y,{header}", NODES, values), columns=columns, **SCALAR)
    assert abs(complex_frames(source) - WAVE[:, :1]).max() < 5e-15


@pytest.mark.parametrize(("parts", "values"), [(("re", "im"), CARTESIAN), (("abs", "phase"), POLAR)], ids=["re", "abs"])
def test_the_parts_of_complex_arrays(parts, values):
    names = [f"{name}_{part}" for name in "uv" for part in parts]
    arrays = {name: (("x", "y"), column.reshape(6, 5)) for name, column in zip(names, values.T, strict=True)}
    xr.Dataset(arrays).to_netcdf("a.nc")
    assert abs(complex_frames(files.read(Path("a.nc"), ReadOptions(**PLANE))) - WAVE).max() < 2e-14


def test_a_real_component_of_a_complex_vector_has_no_imaginary_part():
    source = read(table("x,y,Ex_re,Ex_im,Ey", NODES, CARTESIAN[:, :3]))
    np.testing.assert_array_equal(complex_frames(source), np.c_[WAVE[:, 0], WAVE[:, 1].real])


@pytest.mark.parametrize("header", ["magnitude,phase", "p_re,p_im"])
def test_a_real_vector_beside_a_complex_scalar_stays_real(header):
    source = read(table(f"x,y,u,v,{header}", GRID, POLAR[:, :2]))
    np.testing.assert_array_equal(source.load(()).reshape(-1, 2), GRID[:, 2:])
