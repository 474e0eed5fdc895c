"""Prints the lowest versions that pyproject.toml allows, for pip: python .ci/lowest_versions.py [EXTRA...]"""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
requirements = list(project["dependencies"])
for extra in sys.argv[1:]:
    requirements += [one for one in project["optional-dependencies"][extra] if not one.startswith("kernelgen")]
for requirement in requirements:
    name, lowest = requirement.split(">=")
    print(f"{name}=={lowest}")
