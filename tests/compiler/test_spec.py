"""Reading specs: their spellings, their mistakes and their limits."""

import pickle
import random

import pytest
import sympy
from conftest import REFERENCE

from kernelgen import KernelgenError, Spec, SpecError
from kernelgen.spec.reader import parse_spec, read_spec

HEAD = "coordinates: [x, y]\ncomponents: [u, v]\n"


def parse(text):
    return parse_spec(text if isinstance(text, bytes) else text.encode(), "my.yaml", "my")


def equation(text):
    return f"{HEAD}constraints:\n  - {text}\n"


@pytest.mark.parametrize("name", REFERENCE)
def test_builtins_have_the_reference_operators(name):
    ours, theirs = read_spec(name), Spec(**REFERENCE[name]["spec"])
    assert ours.coordinates == theirs.coordinates
    assert ours.components == theirs.components
    assert ours.ell == 3
    assert ours.k == 3
    for row, other in zip(ours.rows, theirs.rows, strict=True):
        assert row in (other, tuple({orders: -value for orders, value in entry.items()} for entry in other))


@pytest.mark.parametrize(
    "text",
    [
        equation("diff(u, x) + diff(v, y) = 0.1*u"),
        equation("div(u, v) - u/10"),
        equation("Dx*u + Dy*v == 1e-1*u + 0*v"),
        equation("div(u, v) = lambda^2*u") + "parameters: {I: 10, lambda: 1/sqrt(I)}",
        HEAD + "constraints: [div(u, v) = u/10]",
        HEAD + "operators: [[-0.1 - Dx, -Dy]]",
        ("\ufeff" + equation("div(u, v) = u/10").replace("\n", "\r\n")).encode("utf-16-le"),
    ],
)
def test_spellings_of_one_constraint(text):
    assert parse(text).rows == (({(1, 0): 1, (0, 0): sympy.Rational(-1, 10)}, {(0, 1): 1}),)


def test_vector_calculus():
    assert parse(equation("laplacian(u) + diff(v, x, 2, y)")).rows == (({(2, 0): 1, (0, 2): 1}, {(2, 1): 1}),)
    assert parse(equation("grad(u) = (v, 0)")).rows == (({(1, 0): 1}, {(0, 0): -1}), ({(0, 1): 1}, {}))
    assert parse(equation("curl(u, v)")).rows == (({(0, 1): -1}, {(1, 0): 1}),)


def test_sympy_objects_and_pickling():
    x, y, dx, dy = sympy.symbols("x y Dx Dy")
    u, v = (sympy.Function(name)(x, y) for name in "uv")
    from_operators = Spec([x, y], ["u", "v"], [[-dx - 1 / 3, -dy]])
    from_equations = Spec([x, y], [u, v], constraints=[sympy.Eq(u.diff(x) + v.diff(y), (1 / 3) * u)])
    assert from_operators.rows == from_equations.rows
    assert pickle.loads(pickle.dumps(from_operators)).rows == from_operators.rows
    assert float(from_operators.rows[0][0][0, 0]) == -1 / 3


def test_rounded_angles_stay_on_the_circle():
    (row,) = parse(equation("cos(1)*u + sin(1)*v")).rows
    assert row[0][0, 0] ** 2 + row[1][0, 0] ** 2 == 1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (equation("div(u, v)") + "splin: {}", "my.yaml:5: splin: unknown key; did you mean 'spline'"),
        (equation("diff(w, x)"), "my.yaml:4: constraints[0]: unknown name 'w'"),
        (equation("u*diff(u, x)"), "not linear"),
        (equation("sin(u)"), "not linear"),
        (equation("u^2"), "not linear"),
        (equation("u/v"), "not linear"),
        (equation("x*u"), "variable coefficient"),
        (equation("div(u, v) = Dx"), "acts on no component"),
        (equation("div(u)"), "one for each of 2"),
        (equation("diff(u, t)"), "not a coordinate"),
        (equation("2 u"), "cannot parse"),
        (equation("u/0"), "division by zero"),
        (equation("sqrt(-1)*u"), "not a finite real number"),
        (equation("__import__(u)"), "unknown function"),
        (equation("u.real"), "unexpected character"),
        (HEAD + "operators: [[Dx]]", "operators[0]: the list has length 1"),
        (HEAD + "operators: [[1/Dx, Dy]]", "not a polynomial"),
        (HEAD, "either constraints or operators"),
        (equation("div(u, v)") + "spline: {ell: 2, k: 3}", "k = 3 is not between 1 and ell = 2"),
        (equation("div(u, v)") + "spline: {ell: 1}", "ell >= 2"),
        (equation("div(u, v)") + "components: [a]", "given twice"),
        (equation("div(u, v)") + "name: ../up", "cannot name a Python module"),
        ("coordinates: [x]\ncomponents: ['u\"', v]\noperators: [[1, Dx]]", "is not a name"),
        (equation("!!python/object/apply:os.getcwd []"), "YAML tag"),
        ("coordinates: [x", "not valid YAML"),
        ("", "not a YAML mapping"),
        (b"name: \xff", "UTF-8"),
        # The limits.
        (equation("9**9**9**9*u"), "digits"),
        (equation("1e999999999*u"), "digits"),
        (equation("exp(exp(100))*u"), "digits"),
        (HEAD + "operators: [['(Dx+Dy+1)**5000', 1]]", "order 5000"),
        (equation("diff(u, x, 999999)"), "over the limit"),
        (equation("(sqrt(2)+sqrt(3)+sqrt(5)+sqrt(7)+sqrt(11))*u"), "number field"),
        (equation("(" * 900 + "u" + ")" * 900), "cannot parse"),
        (equation("-" * 3000 + "u"), "nested too deeply"),
        (equation("div(u, v)") + "spline: {ell: 1000}", "over the limit"),
        ("coordinates: [x]\ncomponents: [" + ",".join(f"c{n}" for n in range(99)) + "]", "at most 32"),
        ("a: " + "[" * 5000, "nested deeper"),
        ("a: &a [*a]", "nested deeper"),
        ("l0: &l0 [1]\n" + "".join(f"l{n + 1}: &l{n + 1} [{f'*l{n},' * 12}]\n" for n in range(6)), "aliases"),
        ("#" * 100_000, "bytes"),
    ],
    ids=lambda value: repr(value[-24:]),
)
def test_mistakes_get_one_line(text, words):
    with pytest.raises(SpecError) as caught:
        parse(text)
    message = str(caught.value)
    assert ("not valid YAML" in message) == ("not valid YAML" in words)
    assert message.startswith("my.yaml")
    assert words in message
    assert ";" in message
    assert "\n" not in message


def test_any_text_gives_a_spec_or_a_kernelgen_error():
    pieces = [
        *"uvxy()+-*/^,=.01:[]{}'\"&!\\ \n",
        "**",
        "Dx",
        "diff(",
        "curl(",
        "grad(",
        "sqrt(",
        "log(",
        "tan(",
        "pi",
        "e9",
        "é",
        "²",
    ]
    seeds = [
        equation("diff(u, x) + sqrt(2)*diff(v, y) = a*u") + "parameters: {a: 1/2}",
        HEAD + "operators: [[Dx^2, 1]]",
    ]
    rng, accepted = random.Random(1), 0
    for _ in range(2500):
        text = rng.choice(seeds)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(rng.choice([0, len(HEAD) + 12]), len(text) + 1)
            text = text[:at] + rng.choice(pieces) + text[at + rng.randrange(3) :]
        try:
            accepted += bool(parse(text).rows)
        except KernelgenError as error:
            assert "\n" not in str(error)
    assert accepted > 20


@pytest.mark.parametrize(
    ("text", "most"),
    [
        (lambda n: equation(f"diff(u, x, {n}) + v"), 8),
        (lambda n: HEAD + f"operators: [[Dx^4*Dy^{n - 4}, 1]]", 8),
        (lambda n: equation("div(u, v)") + f"spline: {{ell: {n}}}", 5),
        (lambda n: HEAD + "constraints:\n" + "  - div(u, v)\n" * n, 64),
        (lambda n: f"coordinates: [x]\ncomponents: [{','.join(f'c{i}' for i in range(n))}]\nconstraints: [c0]", 32),
    ],
)
def test_limits_are_sharp(text, most):
    assert parse(text(most)).rows
    with pytest.raises(SpecError, match="the limit"):
        parse(text(most + 1))
