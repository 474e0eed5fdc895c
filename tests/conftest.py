import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from kernelgen.cli.main import main

ROOT = Path(__file__).resolve().parents[1]
# See data/README.md.
REFERENCE = json.loads((ROOT / "tests/data/kernels.json").read_text())

expects_much_removed = pytest.mark.filterwarnings("ignore::kernelgen.MisfitWarning")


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
