"""The output of ocean and weather models: where each value lies, and which files go together."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from kernelgen import DataError
from kernelgen.io import files
from kernelgen.io.model import ReadOptions

PLANE = {"expected_coordinates": ("x", "y"), "expected_components": ("u", "v")}
EAST, NORTH, METRES = {"units": "degrees_east"}, {"units": "degrees_north"}, {"units": "meter"}
RHO, U_FACES, V_FACES = ("eta_rho", "xi_rho"), ("eta_u", "xi_u"), ("eta_v", "xi_v")
pytestmark = pytest.mark.usefixtures("run")


def read(*datasets, **options):
    earlier = len(list(Path().iterdir()))
    paths = [Path(f"{earlier + number}.nc") for number in range(len(datasets))]
    for dataset, path in zip(datasets, paths, strict=True):
        dataset.to_netcdf(path)
    return files.read_series(paths, ReadOptions(**PLANE | options))


def flow(places):
    """A linear field, with places and vectors as complex numbers."""
    return 0.3 + 0.2j + 1e-5j * places + 2e-6 * np.conj(places)


def misfit(source, frame=(), field=flow):
    """The largest difference between a reading and the field's component along that reading's direction."""
    x, y, values, along_x, along_y = source.readings(frame).T
    return np.nanmax(abs(values - np.real(field(x + 1j * y) * (along_x - 1j * along_y))))


def warnings_of(source):
    source.first_frame()
    return " ".join(note.text for note in source.notes if note.doubtful)


def roms(turn=0.0, positions=("rho", "u", "v")):
    along = np.exp(1j * turn)
    centres = along * (2000.0 * np.arange(8) + 3000j * np.arange(7)[:, None])
    places = {"rho": centres, "u": centres[:, 1:] - 1000 * along, "v": centres[1:] - 1500j * along}
    data = xr.Dataset(
        {"u": (U_FACES, (flow(places["u"]) / along).real), "v": (V_FACES, (flow(places["v"]) / along).imag)}
    )
    for kind in positions:
        over = f"eta_{kind}", f"xi_{kind}"
        data[f"x_{kind}"], data[f"y_{kind}"] = (over, places[kind].real, METRES), (over, places[kind].imag, METRES)
    return data


def with_indices(data):
    lengths = {name: np.arange(1.0, 1 + n) + 0.5 * (name in ("xi_u", "eta_v")) for name, n in data.sizes.items()}
    return data.assign_coords({name: (name, line, {"axis": "XY"["eta" in name]}) for name, line in lengths.items()})


def with_zero_faces(data):
    return data.assign({name: 0 * data[name] for name in ("x_u", "y_u", "x_v", "y_v")})


def with_widths(data):
    return with_indices(data.assign(pm=(RHO, np.full((7, 8), 1 / 2000)), pn=(RHO, np.full((7, 8), 1 / 3000))))


GRIDS = {
    "positions of each": roms,
    "turned": lambda: roms(0.5),
    "transposed": lambda: roms(0.5).transpose(),
    "centres alone": lambda: roms(0.5, ["rho"]),
    "indices beside centres": lambda: with_indices(roms(0, ["rho"])),
    "indices beside positions": lambda: with_indices(roms(0.5)),
    "zeros for the faces": lambda: with_zero_faces(roms(0.5)),
    "widths alone": lambda: with_widths(roms(0, [])),
    "a subset with indices": lambda: with_indices(roms(0, ["rho"])).isel(xi_rho=slice(1, None), xi_v=slice(1, None)),
}


@pytest.mark.parametrize("name", GRIDS)
def test_staggered_components_lie_at_their_own_places(name):
    source = read(GRIDS[name]())
    assert misfit(source) < 2e-15
    assert not warnings_of(source)


def test_faces_as_many_as_the_centres_are_placed_with_a_warning():
    source = read(roms(0, ["rho"]).isel(xi_rho=slice(-1), xi_v=slice(-1)))
    assert misfit(source) == 0
    assert "half a cell after" in warnings_of(source)


@pytest.mark.parametrize("order", [1, -1])
def test_the_grid_may_be_in_a_file_of_its_own(order):
    data = roms(0.5)
    assert misfit(read(*[data[["u", "v"]], data.drop_vars(["u", "v"])][::order])) < 2e-15


def test_positions_that_are_all_zero_are_named():
    with pytest.raises(DataError, match=r"x_u and y_u are 0 throughout.*grid's positions"):
        read(with_zero_faces(roms(0, ["u", "v"])))


def test_a_grid_that_is_not_orthogonal_draws_a_warning():
    data = roms()
    sheared = data.assign({f"x_{kind}": data[f"x_{kind}"] + data[f"y_{kind}"] for kind in ("rho", "u", "v")})
    assert "45° off a right angle" in warnings_of(read(sheared))


@pytest.mark.parametrize("attributes", [{}, {"flag_values": [0, 1], "flag_meanings": "land water"}])
def test_land_that_holds_one_value_is_masked_however_rough_the_water(rng, attributes):
    data = roms()
    water = (data.x_u > 8000).astype(int).assign_attrs(attributes)
    rough = np.where(water, rng.normal(size=water.shape), 0.25)
    readings = read(data.assign(u=(U_FACES, rough), mask_u=water)).readings(())
    np.testing.assert_array_equal(readings[: rough.size, 2], np.where(water, rough, np.nan).ravel())


def test_indices_alone_draw_a_warning():
    assert "only count the nodes" in warnings_of(read(with_indices(roms(0, []))))


@pytest.mark.parametrize("levels", [2, 3, 6])
@pytest.mark.parametrize("dimension", ["s_rho", "kk"])
@pytest.mark.parametrize("options", [{}, dict.fromkeys(PLANE, ())], ids=["apply", "info"])
def test_a_few_levels_are_frames_and_no_components(levels, dimension, options):
    data, factors = roms(), xr.DataArray(np.arange(1, levels + 1), dims=dimension)
    data = data.assign(u=factors * data.u, v=factors * data.v, temp=factors * data.x_rho)
    assert misfit(read(data, **options), (levels - 1,), lambda places: levels * flow(places)) == 0


def test_a_series_of_turned_grids_with_several_times_each():
    data, times = roms(0.5), [xr.DataArray(pair, {"time": pair}) for pair in ([1.0, 2], [3.0, 4])]
    source = read(*(data.assign(u=time * data.u, v=time * data.v) for time in times))
    assert source.shape == (4 * 56,)
    assert misfit(source, (1, 0), lambda places: 3 * flow(places)) < 6e-15


def current(places):
    return 0.1j * (places - (-37.2 + 40.1j)) + 0.013


def nemo(day=0, change=lambda values, lon, lat: None):
    """The files of U and V."""
    found = []
    for name, shift, part in (("uo", 0.25, np.real), ("vo", 0.25j, np.imag)):
        places = -40 + 38j + shift + 0.5 * (np.arange(10) + 1j * np.arange(9)[:, None])
        values, lon, lat = (1 + day) * part(current(places)), places.real.copy(), places.imag.copy()
        change(values, lon, lat)
        time = ("time_counter", [float(day)], {"units": "days since 2010-03-01"})
        coordinates = {"nav_lon": (("y", "x"), lon, EAST), "nav_lat": (("y", "x"), lat, NORTH), "time_counter": time}
        found.append(xr.Dataset({name: (("time_counter", "y", "x"), values[None])}, coordinates))
    return found


@pytest.mark.parametrize("placeholder", [np.nan, 0, -1, 1e20])
@pytest.mark.parametrize("block", [np.s_[:3, :4], np.s_[4:5, 4:5], np.s_[:, :2]], ids=["corner", "node", "side"])
def test_nodes_without_a_position_are_left_out(placeholder, block):
    def without_positions(values, lon, lat):
        values[block], lon[block], lat[block] = 0, placeholder, placeholder

    source = read(*nemo(change=without_positions))
    assert len(source.readings(())) == 2 * (90 - np.ones((9, 10))[block].size)
    assert misfit(source, field=current) < 2e-7
    assert source.axes[1].values.min() == 38


def test_a_collocated_grid_without_some_positions_is_turned_by_the_others():
    places = np.exp(0.5j) * (np.arange(8) + 1j * np.arange(7)[:, None]) / 100 + 10
    places[:2, :3] = 0
    along = {
        name: (("y", "x"), np.full((7, 8), value), {"standard_name": f"{name}_wind"})
        for name, value in (("x", 1), ("y", 0))
    }
    data = xr.Dataset({"u": along["x"], "v": along["y"]}, {"x": np.arange(100, 108), "y": np.arange(50, 57)})
    data = data.assign_coords(lon=(("y", "x"), places.real), lat=(("y", "x"), places.imag))
    for given in (data, data.transpose()):
        samples = read(given).first_frame()
        assert samples[:, 0].min() > 9.9
        assert abs(samples[:, 2] + 1j * samples[:, 3] - np.exp(0.5j)).max() < 4e-6


def closed_basin(values, lon, lat):
    values[[0, -1]] = values[:, [0, -1]] = 0


def test_zeros_over_land_are_left_out_unless_they_are_declared_valid():
    source = read(*nemo(change=closed_basin))
    assert np.isfinite(source.readings(())[:, 2]).sum() == 2 * 7 * 8
    assert "taken as land" in warnings_of(source)
    assert np.isfinite(read(*nemo(change=closed_basin), zeros="valid").readings(())).all()


@pytest.mark.parametrize("kind", ["walls", "sign"])
def test_zeros_at_a_wall_or_where_the_sign_changes_are_data(kind):
    data = roms()
    if kind == "walls":
        data.u[:, 0] = data.v[0] = 0
    else:
        data["u"], data["v"] = 9000 - data.y_u, data.x_v - 8000
    assert np.isfinite(read(data).readings(())).all()


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 2, 1, 3), (1, 0, 3, 2)])
def test_pairs_of_files_are_a_series(order):
    given = [*nemo(0), *nemo(1)]
    source = read(*(given[number] for number in order))
    assert misfit(source, (1,), lambda places: 2 * current(places)) < 5e-7
    assert source.auxiliaries[0].values.tolist() == [0, 1]


def test_files_of_other_times_are_not_paired():
    with pytest.raises(DataError, match="uo and vo differ in time_counter"):
        read(nemo(0)[0], nemo(1)[1])
    with pytest.raises(DataError, match="one of each kind"):
        read(*nemo(0), nemo(1)[0])


@pytest.mark.parametrize("faces", [True, False])
def test_a_moving_nest_lies_at_each_times_own_places(faces):
    data = xr.Dataset()
    for suffix, rows, columns in (("", 6, 7), ("_U", 6, 8), ("_V", 7, 7)):
        places = 0.25 * (np.arange(columns) - columns / 2 + 1j * (np.arange(rows)[:, None] - rows / 2))
        places = places + np.array([-37 + 40j, -38 + 41j])[:, None, None]
        over = (
            "Time",
            "south_north_stag" if rows == 7 else "south_north",
            "west_east_stag" if columns == 8 else "west_east",
        )
        if faces or not suffix:
            data[f"XLONG{suffix}"], data[f"XLAT{suffix}"] = (over, places.real, EAST), (over, places.imag, NORTH)
        if suffix:
            data[suffix[1]] = over, current(places).real if suffix == "_U" else current(places).imag
    source = read(data)
    assert max(misfit(source, (time,), current) for time in (1, 0)) < 2e-8
    assert source.load((1,))[:, 1].mean() - source.load((0,))[:, 1].mean() == pytest.approx(1)


def test_components_along_a_rotated_poles_grid_keep_their_names():
    lines = {"rlon": np.arange(5.0), "srlon": np.arange(5) + 0.5, "rlat": np.arange(4.0), "srlat": np.arange(4) + 0.5}
    u = ("rlat", "srlon"), np.ones((4, 5)), {"standard_name": "grid_eastward_wind"}
    v = ("srlat", "rlon"), np.full((4, 5), 2), {"standard_name": "grid_northward_wind"}
    source = read(xr.Dataset({"U": u, "V": v}, lines))
    assert source.components[0].attribute("standard_name") == "grid_eastward_wind"
    assert misfit(source, field=lambda places: 1 + 2j) == 0


@pytest.mark.parametrize("layers", [2, 3, 4])
@pytest.mark.parametrize("options", [{}, dict.fromkeys(PLANE, ())], ids=["apply", "info"])
@pytest.mark.parametrize("times", [[0.0, 1, 2], [5.0, 5, 6]], ids=["rising", "repeated"])
def test_a_meshs_cells_hold_the_field_and_its_layers_are_frames(rng, layers, options, times):
    values = rng.normal(size=(2, 3, layers, 45))
    data = xr.Dataset(coords={"time": times, "siglay": (("siglay", "node"), rng.normal(size=(layers, 30)))})
    for suffix, over, count in (("", "node", 30), ("c", "nele", 45)):
        data[f"lon{suffix}"] = over, rng.uniform(10, 11, count), EAST
        data[f"lat{suffix}"] = over, rng.uniform(55, 56, count), NORTH
        data[f"x{suffix}"] = data[f"y{suffix}"] = over, np.zeros(count), METRES
    data = data.assign({name: ("node", rng.normal(size=30)) for name in ("h", "zeta")})
    data = data.assign({name: (("time", "siglay", "nele"), part) for name, part in zip("uv", values, strict=True)})
    source = read(data, **options)
    assert [len(axis.values) for axis in source.frames] == [3, layers]
    np.testing.assert_array_equal(source.load((2, 1)), np.c_[data.lonc, data.latc, values[:, 2, 1].T])


@pytest.mark.parametrize("first", [0, 1])
def test_cells_without_positions_lie_at_their_nodes_mean(rng, first):
    nodes, values = rng.uniform(size=(2, 30)), rng.normal(size=(2, 28))
    triangles = np.arange(28) + np.arange(3)[:, None]
    arrays = {"x": ("node", nodes[0]), "y": ("node", nodes[1]), "nv": (("three", "nele"), triangles + first)}
    source = read(xr.Dataset(arrays | {"u": ("nele", values[0]), "v": ("nele", values[1])}))
    np.testing.assert_allclose(source.first_frame().T, [*nodes[:, triangles].mean(axis=1), *values], rtol=1e-15)


COLUMNS, ROWS = np.meshgrid(np.arange(8.0), np.arange(7.0))


def collocated(**coordinates):
    return xr.Dataset(
        {"u": (RHO, COLUMNS), "v": (RHO, ROWS)}, {"xi_rho": COLUMNS[0], "eta_rho": ROWS[:, 0]} | coordinates
    )


@pytest.mark.parametrize(
    "coordinates",
    [
        {"x_rho": (RHO, 50 * COLUMNS), "y_rho": (RHO, 50 * ROWS)},
        {"x_rho": (RHO, 50 * COLUMNS), "y_rho": (RHO, 50 * ROWS + 7 * COLUMNS)},
        {"x_m": ("xi_rho", 50 * COLUMNS[0]), "y_m": ("eta_rho", 50 * ROWS[:, 0])},
    ],
    ids=["straight", "sheared", "lines"],
)
def test_positions_win_over_indices(coordinates):
    source = read(collocated(**coordinates))
    assert np.ptp(source.axes[0].values) == 350
    assert np.ptp(source.axes[1].values) >= 300
    assert [one.name for one in source.components] == ["u", "v"]


def test_lengths_of_unknown_axes_beside_indices_draw_a_warning():
    assert "along, across" in warnings_of(read(collocated(along=(RHO, COLUMNS, METRES), across=(RHO, ROWS, METRES))))


def test_zeros_far_from_a_cartesian_grid_are_no_positions():
    known = (COLUMNS > 2) | (ROWS > 1)
    source = read(collocated(x_rho=(RHO, known * (900 + 5 * COLUMNS)), y_rho=(RHO, known * (900 + 5 * ROWS))))
    np.testing.assert_array_equal(np.isfinite(source.first_frame()[..., 0]), known.T)


def test_a_collocated_grid_that_moves_keeps_its_frames():
    over, shift = ("Time", "south_north", "west_east"), np.array([0, 1.03])[:, None, None]
    arrays = {"XLONG": COLUMNS / 2 + shift, "XLAT": ROWS / 2 + 40 + shift, "U10": ROWS + shift, "V10": ROWS - shift}
    source = read(xr.Dataset({name: (over, values) for name, values in arrays.items()}))
    np.testing.assert_array_equal(source.load((1,)).T, [values[1].ravel() for values in arrays.values()])


def test_six_radii_are_no_components():
    arrays = {name: (("r", "phi"), np.ones((6, 8))) for name in ("ur", "uphi")}
    assert read(xr.Dataset(arrays, {"r": np.arange(6) / 4, "phi": np.arange(8) / 2})).shape == (6, 8)


def test_a_grids_metrics_are_no_components():
    data = roms().rename(u="UU", v="VV")
    assert misfit(read(data.assign(MAPFAC_UX=data.UU + 1, MAPFAC_UY=data.UU + 2, HGT_U=data.UU, HGT_V=data.VV))) == 0


@pytest.mark.parametrize(
    ("dimensions", "components", "words"),
    [
        (("phi", "zee", "rad"), ("br_001", "br_002", "br_003"), "mgrid"),
        (("nz", "nphi", "nr"), ("B1", "B2", "B3"), "nphi, nr are cylindrical"),
        (("k", "j", "i"), ("br_001", "bp_001", "bz_001"), "named as cylindrical components"),
    ],
)
def test_a_cylinder_without_coordinates_is_refused(dimensions, components, words):
    data = xr.Dataset({name: (dimensions, np.ones((8, 9, 7))) for name in components})
    with pytest.raises(DataError, match=words):
        read(data, expected_coordinates="xyz", expected_components="uvw")
