"""One message, worded for each interface."""

import pickle
import warnings

import numpy as np
import pytest
import xarray as xr

import kernelgen
from kernelgen import DataError, KernelgenWarning, MisfitWarning, SlowWarning, SpecError
from kernelgen.common.messages import Interface, Option

AXIS = np.arange(12.0)
X, Y = np.meshgrid(AXIS, AXIS, indexing="ij")


def test_a_remedy_is_spelled_for_the_interface_or_left_out():
    error = DataError("no", "mend it", Option("fill_value"), Option("axis_order", "yx"), Option("columns"))
    for one in (error, pickle.loads(pickle.dumps(error))):
        assert str(one) == one.args[0] == "no; mend it, or give fill_value="
        assert str(one.worded_for(Interface.DATASET)) == "no; mend it, or give dims= and components="
        assert str(one.worded_for(Interface.COMMAND).about("a.csv")) == (
            "a.csv: no; mend it, or give --fill-value, or give --axis-order yx, or give --columns"
        )


def test_a_specs_mistake_pickles_with_its_remedy():
    with pytest.raises(SpecError) as caught:
        kernelgen.Spec(["x"], ["u"], constraints=["diff(w, x)"])
    copy = pickle.loads(pickle.dumps(caught.value))
    assert str(copy) == str(caught.value)
    assert copy.message.remedies == caught.value.message.remedies != ()


def test_each_interface_names_its_own_option(run):
    np.savez("in.npz", x=AXIS, y=AXIS, u=1 + Y, v=2 + X)
    said = run("apply", "div_free_2d", "in.npz", "-o", "out.npz", "--boundary", "zero")
    assert "use --boundary open" in said
    assert "boundary=" not in said
    with pytest.warns(MisfitWarning, match='use boundary="open"'):
        kernelgen.QuasiInterpolant("div_free_2d", (AXIS, AXIS), np.dstack([1 + Y, 2 + X]), "zero")
    with pytest.raises(DataError, match="choose with dims= and components=") as caught:
        kernelgen.apply_dataset("acoustics_2d", xr.Dataset({"u": (("x", "y"), X), "v": (("x", "y"), Y)}))
    assert "--" not in str(caught.value)


def test_warnings_are_filtered_by_class():
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        for ignored in (SlowWarning, MisfitWarning):
            warnings.simplefilter("ignore", ignored)
            kernelgen.QuasiInterpolant("div_free_2d", (AXIS, AXIS), np.dstack([X, Y]))
    assert [one.category for one in seen] == [MisfitWarning]
    assert issubclass(MisfitWarning, KernelgenWarning)
