import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
from click.testing import CliRunner
from threadpoolctl import threadpool_limits

from kernelgen.cli.main import main

# The test runner has threads of its own, beside which kernelgen leaves BLAS alone.
threadpool_limits(1, "blas")

ROOT = Path(__file__).resolve().parents[1]
# See data/README.md.
REFERENCE = json.loads((ROOT / "tests/data/kernels.json").read_text())

FAULTS = ROOT / "tests/data/faults"
SHARED = ROOT.parent / "shared/data"

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public data files are absent")
expects_much_removed = pytest.mark.filterwarnings("ignore::kernelgen.MisfitWarning")
#: A case that takes about a second or more. `make sweeps` runs these, and CI runs both.
sweep = pytest.mark.sweep
#: Likewise, all cases of a test but those with the given ids.
sweep_but = pytest.mark.sweep_but


def swept(*arguments):
    return pytest.param(*arguments, marks=sweep)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if (marker := item.get_closest_marker("sweep_but")) and item.callspec.id not in marker.args:
            item.add_marker(sweep)


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """The command line, in an empty folder. Checks the exit status and returns all that was printed."""
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments, status=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return invoke


def python(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
