"""The names that were added after the last release are held as the released ones are."""

import json

import pytest
import survey

import kernelgen

ADDED = json.loads((survey.HERE / "additions.json").read_text())
pytestmark = pytest.mark.skipif(not hasattr(kernelgen, "fit"), reason="this is an earlier release")


@pytest.mark.parametrize("name", ADDED["signatures"])
def test_parameters(name):
    held, present = ADDED["signatures"][name], survey.signatures()[name]
    positional = [one for one in held if one[1] != "KEYWORD_ONLY"]
    assert present[: len(positional)] == positional and all(one in present for one in held)


@pytest.mark.parametrize("command", ADDED["flags"])
def test_flags(command):
    present = survey.flags()[command]
    for flag, facts in ADDED["flags"][command].items():
        assert set(facts["choices"]) <= set(present[flag]["choices"])
        assert all(facts[key] == present[flag][key] for key in ("nargs", "switch", "default"))


@pytest.mark.parametrize("name", ADDED["specs"])
def test_built_in_specs(name):
    assert list(kernelgen.load(name).components) == ADDED["specs"][name]
