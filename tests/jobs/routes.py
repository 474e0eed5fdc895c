"""Made-up Datasets with units, times, masks and maps, for comparing `apply`, `evaluate` and `apply_dataset`."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pyproj
import xarray as xr

import kernelgen

LAMBERT = pyproj.CRS("+proj=lcc +lat_0=38 +lat_1=30 +lat_2=50 +lon_0=-97 +R=6371000").to_cf()
#: Name -> (the names of x and y, their attributes, the origin, the width).
PLACES = {
    "no unit": ("xy", [{}, {}], (0, 0), 1),
    "mm": ("xy", [{"units": "mm"}] * 2, (-20, 5), 80),
    "m": ("xy", [{"units": "m"}] * 2, (3, -1), 2),
    "degrees": (("lon", "lat"), [{"units": "degrees_east"}, {"units": "degrees_north"}], (10, 40), 6),
    "map": ("xy", [{"units": "km", "standard_name": f"projection_{n}_coordinate"} for n in "xy"], (-2500, 600), 900),
}
CLOCKS = {
    "ms": {"units": "ms"},
    "no unit": {},
    "dates": {"units": "hours since 2021-02-27"},
    "noleap": {"units": "days since 2020-02-26", "calendar": "noleap"},
    "360_day": {"units": "days since 1850-02-27", "calendar": "360_day"},
}


def cells(x, y):
    """A flow without divergence on the unit square."""
    return np.stack([0.8 * np.sin(3 * x) * np.cos(2.4 * y) + 0.5, -np.cos(3 * x) * np.sin(2.4 * y)], axis=-1)


def flow(rng, place="m", unit="m/s", clock=None, shape=(13, 11), noise=0.01, eastward=False):
    """A Dataset indexed [time, x, y]. With a clock it has five frames, and grows by 5% of the first in each."""
    names, attributes, origin, width = PLACES[place]
    x, y = (np.linspace(0, 1, count) for count in shape)
    values, dims = cells(*np.meshgrid(x, y, indexing="ij")), tuple(names)
    coordinates = {
        name: (name, start + width * axis, of_axis)
        for name, start, axis, of_axis in zip(names, origin, (x, y), attributes, strict=True)
    }
    if clock:
        values, dims = values * (1 + np.arange(5) / 20)[:, None, None, None], ("time", *dims)
        coordinates["time"] = ("time", 2.0 + np.arange(5), CLOCKS[clock])
    values = values + noise * rng.normal(size=values.shape)
    dataset = xr.Dataset({name: (dims, values[..., n]) for n, name in enumerate("uv")}, coordinates)
    for name, word in zip("uv", ("eastward", "northward") if eastward else "xy", strict=True):
        dataset[name].attrs |= {"units": unit} if unit else {}
        dataset[name].attrs |= {"grid_mapping": "crs", "standard_name": f"{word}_wind"} if place == "map" else {}
    return dataset.assign(crs=((), 0, LAMBERT)) if place == "map" else dataset


@dataclass
class Case:
    dataset: xr.Dataset
    #: The options, as `apply_dataset` takes them.
    keywords: dict = field(default_factory=dict)

    def flags(self, names=None):
        words = []
        for name, value in self.keywords.items():
            if names is None or name in names:
                text = ",".join(map(str, value)) if isinstance(value, list | tuple) else value
                words.append(f"--{name.replace('_', '-')}")
                if value is not True:
                    words.append(text)
        return words


def random_case(seed):
    """A random combination of coordinates, units, times, masks and options."""
    rng = np.random.default_rng(seed)

    def choice(*options):
        return options[rng.integers(len(options))]

    place, clock = list(PLACES)[seed % len(PLACES)], choice(None, None, None, None, *CLOCKS)
    unit = choice("", "m/s", "cm s-1", "km/h")
    dataset = flow(rng, place, unit, clock, eastward=choice(True, False))
    x, y = PLACES[place][0]
    keywords = {"in_time": True} if clock else {"method": choice("fit", "fit", "spline")}
    mask = choice("none", "drop-outs", "body", "body")
    if mask != "none":
        missing = rng.random((13, 11)) < 0.05
        missing[4:10, 3:9] |= mask == "body"
        valid, marker = xr.DataArray(~missing, dims=(x, y)), choice(np.nan, -9999.0, 0.0)
        for name in "uv":
            dataset[name] = dataset[name].where(valid, marker)
        if marker == 0:
            dataset["mask"] = choice(valid, ~valid).astype("i1")
        keywords |= choice({}, {"gaps": "blank"}, {"walls": "missing"})
    keywords |= choice({}, {}, {"units": "si"})
    keywords |= choice({}, {"derive": ["vorticity"]})
    keywords |= choice({}, {}, {"grid": (7, 9)})
    if choice(True, False):
        dataset = dataset.isel({choice(x, y): slice(None, None, -1)})
    if rng.random() < 0.1:
        dataset.v.attrs["units"] = "mm/day"
    return Case(dataset.transpose(*rng.permutation(list(dataset.u.dims))), keywords)


def through_xarray(spec, dataset, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kernelgen.KernelgenWarning)
        return kernelgen.apply_dataset(spec, dataset, **keywords)


def opened(path):
    return xr.load_dataset(path, decode_timedelta=False)


def like_a_file(result):
    """The Dataset with its axes named and sorted as in an output file."""
    names = {"lon": "longitude", "lat": "latitude"}
    result = result.rename({old: new for old, new in names.items() if old in result.dims})
    return result.sortby([dim for dim in result.u.dims if dim != "time"])


KAPPA = 1e-6
#: Name -> (the attributes of the time, the length of a step in that unit, its length in seconds).
RECORD_CLOCKS = {
    "dates": ({"units": "hours since 2021-02-27"}, 2, 7200),
    "noleap": ({"units": "days since 2020-02-27", "calendar": "noleap"}, 0.125, 10800),
    "minutes": ({"units": "min"}, 120, 7200),
    "no unit": ({}, 7200, 7200),
}


def daily_wave(depth, seconds):
    """The temperature under a surface that is warmed once a day."""
    frequency = 2 * np.pi / 86400
    depth = depth * np.sqrt(frequency / (2 * KAPPA))
    return 5 * np.exp(-depth) * np.cos(frequency * seconds - depth)


def record(rng, clock="dates", layout="grid"):
    """Temperatures from four thermometers, as a grid or as stations, or 80 scattered ones. The time is not decoded."""
    attributes, step, seconds = RECORD_CLOCKS[clock]
    depth, steps = np.array([0, 0.07, 0.2, 0.3]), np.arange(20.0)
    along, over = {"grid": ("depth", "time"), "stations": ("sensor", "time"), "list": ("row", "row")}[layout]
    if layout == "list":
        depth, steps = rng.uniform(0, 0.3, 80), rng.uniform(0, 19, 80)
    depth, steps = xr.Variable(along, depth, {"units": "m"}), xr.Variable(over, steps)
    values = daily_wave(depth, steps * seconds).T
    values = xr.Variable(values.dims, values.values + 0.02 * rng.normal(size=values.shape), {"units": "degC"})
    return xr.Dataset({"T": values}, {"depth": depth, "time": (over, step * (1 + steps.values), attributes)})


def random_record(seed):
    rng = np.random.default_rng(seed)
    clock, layout = list(RECORD_CLOCKS)[seed % 4], ("grid", "stations", "list")[seed % 3]
    dataset, keywords = record(rng, clock, layout), {}
    if rng.random() < 0.5:
        keywords["derive"] = ["jacobian"]
    if rng.random() < 0.3:
        keywords["grid"] = (5, 7)
    if rng.random() < 0.3 and layout != "list":
        keywords["groups"] = dataset.depth.dims[0]
    if rng.random() < 0.3:
        dataset, keywords["units"] = dataset.assign_coords(depth=(100 * dataset.depth).assign_attrs(units="cm")), "si"
    if rng.random() < 0.5:
        dataset = dataset.isel({dataset.depth.dims[0]: slice(None, None, -1)}).transpose(*reversed(dataset["T"].dims))
    return Case(dataset, keywords)
