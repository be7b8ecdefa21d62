"""The formulas of the command line, against NumPy and against Python's own arithmetic."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cdmsgfem import InputError
from cdmsgfem.cli.formula import MAX_DEPTH, MAX_LENGTH, parse

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (3, 20))
x, y, z = POINTS


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *((text, 1e-6) for text in ("1e-6", "1E-6", "1d-6", "1e−6", "10^-6", "10⁻⁶", " .1e-5 ")),
        ("−2", -2.0),
        ("-2^2", -4.0),
        ("2^3^2", 512.0),
        ("2**-1*4", 2.0),
        ("8/4/2 - 1 - 1", -1.0),
        ("2 × π", 2 * math.pi),
        ("ln(e) + LOG10(100) + np.cos(0)", 4.0),
        ("(1 < 2) + (2 ≤ 2) - (1 == 2)", 2.0),
        ("3 > 2 > 1", 1.0),
        ("not 1 > 2 and 0 or 1", 1.0),
        ("max(0,5)", 5.0),
        ("where(1 > 0,1, 2) + 007", 8.0),
        *((text, (1.0, -0.5)) for text in ("1,-0.5", "(1, −0.5)", "[1; -.5]", "-{-2, 1}/2")),
        ("1,0,0", (1.0, 0.0, 0.0)),
    ],
)
def test_constants(text, value):
    parsed = parse(text).value
    assert type(parsed) is type(value)
    assert parsed == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize("text", ["[[1,2], [3,4]]", "1, 2; 3, 4", "2*((.5, 1), (1.5, 2))"])
def test_tensors_go_row_by_row(text):
    np.testing.assert_array_equal(parse(text).value, [[1, 2], [3, 4]])


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("x^2 + y**2 + z²", x**2 + y**2 + z**2),
        ("x[0] - x[2]", x - z),
        ("1, 0.5*sin(pi*x)", [np.ones(20), 0.5 * np.sin(np.pi * x)]),
        ("[[x, 0*x], [z, y]]", [[x, 0 * x], [z, y]]),
        ("0.3 < x <= 0.6", (x > 0.3) & (x <= 0.6)),
        ("x < 0.5 & y > 0.5 || z < 0.2", (x < 0.5) & (y > 0.5) | (z < 0.2)),
        ("-(x < 0.5)", np.where(x < 0.5, -1, 0)),
        ("where(x > 0.5, sqrt(x - 0.5), 7)", np.where(x > 0.5, np.sqrt(abs(x - 0.5)), 7)),
        ("floor(4*x) % 2 + atan2(y, x)", np.floor(4 * x) % 2 + np.arctan2(y, x)),
        ("near(x, 0.5, 0.2)", abs(x - 0.5) <= 0.2),
        ("log(-x) > 0", np.full(20, np.nan)),
        ("+".join("x" * (MAX_LENGTH // 2)), MAX_LENGTH // 2 * x),
        ("-" * 1500 + "x", x),
        ("(0<=" * 20 + "x" + "<2)" * 20, np.ones(20)),
        ("sin(" * MAX_DEPTH + "0" + ")" * MAX_DEPTH + "+x", x),
        ("(" * MAX_DEPTH + "x" + ")" * MAX_DEPTH, x),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_fields(text, values):
    np.testing.assert_allclose(parse(text).value(POINTS), np.array(values, float), rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "ranks", "cause"),
    [
        ("", [0], "empty"),
        ("2x", [0], "operator such as"),
        ("1 0", [1], "comma"),
        ("1 +", [0], "missing"),
        ("sin(x", [0], "brackets do not pair"),
        ("(x]", [0], "brackets do not pair"),
        ("sqr(x)", [0], "'sqrt'"),
        ("t", [0], "unknown"),
        ("nan", [0], "unknown"),
        ("sin x", [0], "is a function"),
        ("1/0", [0], "not finite"),
        ("9^9^9^9", [0], "not finite"),
        ("1e999", [0], "out of range"),
        ("1e-999", [0], "out of range"),
        ("1", [1], "give a vector"),
        ("(1, 2) + 1", [1], "does not apply"),
        ("[[1, 2], [3]]", [2], "square"),
        ("0,5", [0, 2], r"decimal comma, write 0\.5"),
        ("1,5e-3*x", [0], r"decimal comma, write 1\.5"),
        ("sin(0,5)", [0], "decimal comma"),
        ("0,5, 1", [1], "ambiguous.*decimal comma"),
        ("1,05", [1], "ambiguous.*decimal comma"),
        ("1,5,2,5", [1], "decimal comma"),
        ("1,5; 2,5", [1], "decimal comma"),
        ("x.real", [0], "not allowed"),
        ("'x'", [0], "not allowed"),
        ("lambda: 1", [0], "unknown"),
        ("1" * (MAX_LENGTH + 1), [0], f"limit is {MAX_LENGTH}"),
        ("(" * 900 + "1" + ")" * 900, [0], f"more than {MAX_DEPTH} deep"),
        ("(" * MAX_DEPTH + "1 1" + ")" * MAX_DEPTH, [0], "lacks"),
        ("1) + (2", [0], "brackets do not pair"),
        ("2(x)", [0], "operator such as"),
        ("1,", [1], "missing"),
        *((text, [0], "not allowed") for text in ("1 # 2", "7 // 2", "1 << 2", "*x, 1", "...")),
        *((text, [0], "unknown") for text in ("0x10", "1_000", "1j", "x if y else z", "KNOWN0")),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_refusals_name_the_argument_and_the_cause(text, ranks, cause):
    with pytest.raises(InputError, match=f"^--source .*{cause}"):
        parse(text, "--source", ranks)


def test_python_is_not_executed(tmp_path):
    with pytest.raises(InputError, match="unknown"):
        parse(f"open({str(tmp_path / 'made')!r}, 'w')")
    assert not list(tmp_path.iterdir())


arithmetic = st.recursive(
    st.sampled_from(["x", "y", "z", "pi"]) | st.floats(0.1, 9).map(repr),
    lambda inner: (
        st.builds("{}{}{}".format, inner, st.sampled_from(["+", " - ", "*", "/", "**"]), inner)
        | st.builds(str.format, st.sampled_from(["({})", "-{}", "sin({})", "abs({})"]), inner)
    ),
    max_leaves=10,
)


@settings(max_examples=100)
@given(arithmetic, st.booleans())
def test_precedence_is_that_of_python(text, typeset):
    names = {"x": 0.3, "y": 0.7, "z": 1.9, "pi": math.pi, "sin": math.sin}
    try:
        expected = eval(text, names | {"abs": math.fabs})
    except (ArithmeticError, TypeError):
        return
    if isinstance(expected, float) and math.isfinite(expected):
        typed = text.replace("**", "^").replace("-", "−").replace("*", "·") if typeset else text
        value = parse(typed)(np.array([[0.3], [0.7], [1.9]]))[0]
        assert value == pytest.approx(expected, rel=1e-9)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=3))
def test_printed_vectors_are_read_exactly(numbers):
    assert parse(str(numbers)).value == tuple(numbers)


PIECES = [*"xyz01.,;+-*/^%<=()[] e²π", "sin(", "max(", "where(", "not ", " and ", "if"]
PIECES += [*"{}'#:@\\_\n\x00é٣İ\ud800"]


@settings(max_examples=250)
@given(st.lists(st.sampled_from(PIECES), max_size=9).map("".join))
def test_any_text_is_a_formula_or_an_input_error(text):
    try:
        formula = parse(text)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert formula(POINTS).shape == (*formula.shape, 20)
