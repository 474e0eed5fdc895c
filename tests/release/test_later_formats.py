"""Files in the formats that came after the latest release. Like those of the guard, they are never regenerated."""

import json
from pathlib import Path

import numpy as np
import pytest

import kernelgen

HERE = Path(__file__).parent


def test_a_module_with_a_constant_term():
    axes = [np.linspace(0, 1, 8)] * 2
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    f = kernelgen.QuasiInterpolant(kernelgen.load(HERE / "format_3_module_constant.txt"), axes, points * [0.3, 0])
    np.testing.assert_allclose(f([0.5, 0.25]), [0.15, 0], rtol=0, atol=1e-15)


@pytest.mark.parametrize(("name", "point", "values"), json.loads((HERE / "format_1_fields.json").read_text()))
def test_saved_fields(name, point, values):
    field = kernelgen.load_field(HERE / name)
    field = field.at(0.35) if isinstance(field, kernelgen.FittedSeries) else field
    np.testing.assert_allclose(field(point), values, rtol=1e-10)
