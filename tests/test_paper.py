"""The examples, against the paper's section 5 as docs/method.md corrects it."""

import field_lines
import generalized_hodge
import pytest
import reconstruct
import source_sink
from conftest import swept


@pytest.mark.parametrize(
    ("h", "error", "interface"),
    [
        (0.4, 4.0805e-1, 1.441e-1),
        swept(0.2, 1.4606e-1, 3.627e-2),
        swept(0.1, 3.9738e-2, 9.169e-3),
    ],
)
def test_section_5_1(h, error, interface):
    row = source_sink.measure(source_sink.reconstruction(h))
    assert row["error"] == pytest.approx(error, rel=5e-5)
    assert row["interface"] == pytest.approx(interface, rel=4e-4)
    assert row["residual"] < 1.4e-15
    assert row["differenced"] < 1e-7


@pytest.mark.parametrize(
    ("h", "errors"),
    [(0.4, (4.9190e-1, 3.1108e-1)), swept(0.2, (1.2914e-1, 8.5449e-2))],
)
def test_section_5_2(h, errors):
    *measured, identity = generalized_hodge.measure(*generalized_hodge.split(h))
    assert measured == pytest.approx(errors, rel=5e-5)
    assert identity < 2e-12


def test_field_lines_close():
    (_, cubic), (_, ours) = field_lines.compare(duration=12).values()
    assert ours.max() < 1e-8
    assert cubic.max() > 1e-3


def test_the_first_example(capsys):
    reconstruct.main()
    error, residual = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    assert error < 5e-7
    assert residual < 4e-15
