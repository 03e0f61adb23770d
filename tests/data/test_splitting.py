import contextlib

import numpy as np
import pytest

from hqte._data.formula.reading import split_formula
from hqte.exceptions import FormulaError


@pytest.mark.parametrize(
    "covariates",
    ["x + a", "I(a|b)", 'Q("a|b")', "Q('a~b')", r'Q("say \"|\"")', "I(~a)", "f({1: [a | b]})"],
)
def test_splits_at_the_signs_outside_brackets_and_quotes(covariates):
    assert split_formula(f" y~{covariates}\n| t ") == ("y", covariates, "t")


@pytest.mark.parametrize(
    ("formula", "fault"),
    [
        ("y ~ x", r"one '\|'.* has 0"),
        ("y ~ x + (a | t)", r"one '\|'.* has 0"),
        ("y ~ x | a | t", r"one '\|'.* has 2"),
        ("x | t", "one '~' and has 0"),
        ("y ~ x ~ a | t", "one '~' and has 2"),
        ("y | t ~ x", "before its '~'"),
        ("~ x | t", "no outcome"),
        ("y ~ | t", "no covariates"),
        ("y ~ x | ", "no treatment"),
        ("y ~ f(x | t", r"closing '\)'"),
        ("y ~ f(x] | t", "unmatched ']'"),
    ],
)
def test_a_malformed_formula_is_shown_the_form(formula, fault):
    with pytest.raises(FormulaError, match=f"{fault}.*outcome ~ covariates"):
        split_formula(formula)


def test_a_formula_must_be_text():
    with pytest.raises(TypeError, match="must be a string"):
        split_formula(None)


def test_random_text_is_split_without_loss_or_refused():
    rng = np.random.default_rng(1)
    alphabet = list("xxxxyyyy  ~|()[]{}'\"\\+.`#\né\0")
    accepted = 0
    for _ in range(5000):
        a, b, c = (
            "".join(alphabet[k] for k in rng.integers(len(alphabet), size=3)) for _ in range(3)
        )
        text = f"{a}~{b}|{c}"
        with contextlib.suppress(FormulaError):
            assert "".join("{}~{}|{}".format(*split_formula(text)).split()) == "".join(text.split())
            accepted += 1
    assert accepted > 10


def test_signs_hidden_at_random_depths_never_split():
    rng = np.random.default_rng(2)

    def hidden(depth):
        inner = hidden(depth - 1) if depth else rng.choice(["a|b", "~a", "'|)~'", '"(\\"|"'])
        return rng.choice(["f({})", "[{}]", "{{{}}}", "(a | {})"]).format(inner)

    for _ in range(300):
        parts = tuple(hidden(rng.integers(4)) for _ in range(3))
        assert split_formula("{} ~ {} | {}".format(*parts)) == parts


def test_random_covariates_give_a_design_or_a_formula_error(build):
    rng = np.random.default_rng(3)
    tokens = [*"xxaagg.++-*/:^()012,=~ \n\t\r\\$?!é\0", "**", "I(", "C(", "Q(", "'x'", "np.exp("]
    built = 0
    for _ in range(3000):
        covariates = "".join(tokens[k] for k in rng.integers(len(tokens), size=rng.integers(1, 6)))
        with contextlib.suppress(FormulaError):
            assert np.isfinite(build(f"y ~ {covariates} | t").exog).all()
            built += 1
    assert built > 100
