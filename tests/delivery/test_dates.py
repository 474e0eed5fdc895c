"""Dates as the times of a law, in Python."""

import datetime

import numpy as np
import pandas as pd
import pytest
from kinds import made, noisy

import kernelgen
from kernelgen import DataError

START = np.datetime64("2021-03-01T12:00:00")
DEPTHS, SECONDS = np.array([0.0, 0.4, 1.0]), np.arange(16) / 4
DATES = START + (1000 * SECONDS).astype("m8[ms]")
X, T = np.meshgrid(DEPTHS, SECONDS)
VALUES = noisy(np.exp(-X) * np.cos(2 * T - X))[..., None]
TABLE = pd.DataFrame({"time": DATES.repeat(3), "x": X.ravel(), "T": VALUES.ravel()})


@pytest.fixture(scope="module")
def by_dates():
    return kernelgen.fit("heat_1d", DEPTHS, VALUES, times=DATES)


@pytest.mark.parametrize(
    "given",
    [
        lambda: kernelgen.fit("heat_1d", DEPTHS, VALUES, times=SECONDS),
        lambda: kernelgen.fit("heat_1d", DEPTHS, VALUES, times=DATES - START),
        lambda: kernelgen.fit("heat_1d", TABLE, TABLE),
        lambda: kernelgen.fit("heat_1d", TABLE[["time", "x"]].rename(columns={"x": "depth"}), TABLE[["T"]]),
    ],
)
def test_dates_are_seconds_from_the_first(by_dates, given):
    assert by_dates.labels.epoch == START
    np.testing.assert_allclose(given()([0.5, 1.5]), by_dates([0.5, 1.5]), rtol=1e-6)


def test_a_field_is_called_with_dates_also_after_saving(by_dates, tmp_path):
    by_dates.save(tmp_path / "f.kgf")
    f, expected = kernelgen.load_field(tmp_path / "f.kgf"), by_dates([0.5, 2.0])
    zoned = pd.Timestamp("2021-03-01T13:00:02+01:00")
    for points in (
        [0.5, DATES[8]],
        [0.5, datetime.datetime(2021, 3, 1, 12, 0, 2)],
        (np.array([0.5]), DATES[8:9]),
        pd.DataFrame({"when": [zoned], "x": [0.5]}),
    ):
        np.testing.assert_allclose(f(points).ravel(), expected, rtol=1e-12)
    np.testing.assert_allclose(f.on_axes([[0.5], DATES[8:9]]).ravel(), expected, rtol=1e-12)


def test_evaluate_takes_dates_for_a_field_that_python_saved(by_dates, run):
    by_dates.save("f.kgf")
    run("evaluate", "f.kgf", "--times", "2021-03-01T12:00:02", "--grid", "3", "-o", "out.npz")
    np.testing.assert_allclose(np.load("out.npz")["T"][1], by_dates([0.5, 2.0]), rtol=1e-12)


def test_dates_that_cannot_be_placed_are_refused(by_dates):
    with pytest.raises(DataError, match="fitted to plain numbers"):
        made("heat")([0.5, START])
    with pytest.raises(DataError, match="in the place of x"):
        by_dates((DATES[:3], DEPTHS))


def test_the_rate_is_the_derivative_by_time(by_dates):
    np.testing.assert_array_equal(by_dates.rate([0.5, 1.0]), by_dates([0.5, 1.0], (0, 1)))
