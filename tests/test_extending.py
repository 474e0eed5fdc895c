"""The examples in docs/architecture.md work when they are put in where that page says."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import ROOT
from gallery import run_page
from measured import rms

import kernelgen
from kernelgen.io import files
from kernelgen.runtime.regression import modelling


@pytest.fixture(scope="module")
def examples():
    return SimpleNamespace(**run_page(ROOT / "docs/architecture.md"))


def test_a_new_prior(examples, rng, monkeypatch):
    amplitudes, usual = [], modelling.Modelling._terms

    class Watched(examples.Rotation):
        def contribution(self, given):
            amplitudes.append(given[0] / self.half_width)
            return super().contribution(given)

    monkeypatch.setattr(
        modelling.Modelling, "_terms", lambda self, sizes: [*usual(self, sizes), Watched(self.request.region.box)]
    )
    points = rng.uniform(-1, 1, (200, 2))
    exact = 3 * points[:, ::-1] * [-1, 1]
    f = kernelgen.fit("div_free_2d", points, exact + 0.05 * rng.normal(size=exact.shape))
    assert amplitudes[0] == pytest.approx(3, rel=0.02)
    assert rms(f(points) - exact) < 0.01


def test_a_new_noise(examples, rng, monkeypatch):
    def with_the_screw(request, *_):
        return (examples.screw_error(request.samples.places.points, 0.4),)

    monkeypatch.setattr(modelling, "possible_correlations", with_the_screw)
    points = rng.uniform(-1, 1, (400, 2))
    exact, screw = points * [1, -1], 0.1 * np.sin(2 * np.pi * points[:, :1] / 0.4 + [1, 2])
    f = kernelgen.fit("div_free_2d", points, exact + screw + 0.02 * rng.normal(size=exact.shape))
    assert rms(f(points) - exact) < 0.01  # without the new noise, v follows the screw and the error is 0.05


def test_a_new_reader(examples, run, tmp_path, monkeypatch):
    monkeypatch.setitem(files._READERS, ".json", type("json_format", (), {"read": staticmethod(examples.read)}))
    x, y = np.meshgrid(np.arange(6.0), np.arange(5.0), indexing="ij")
    arrays = {"x": x[:, 0], "y": y[0], "u": 1 + y, "v": 2 - x}
    (tmp_path / "flow.json").write_text(json.dumps({name: one.tolist() for name, one in arrays.items()}))
    run("apply", "div_free_2d", "flow.json", "-o", "out.npz")
    np.testing.assert_allclose(np.load("out.npz")["v"], 2 - x, rtol=0, atol=1e-13)
