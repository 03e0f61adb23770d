"""The one look at each column: outliers, copies and blurred ties."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from data.resolved import design_from_arrays
from numpy.testing import assert_array_equal

from hqte import HQTE, HQTEResults
from hqte._data import Design
from hqte._data.inspection import inspect
from hqte.exceptions import DensityWarning, HQTEWarning

N = 1000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data(rng):
    """A confounded effect of 1, and columns as surveys have them."""
    x = rng.normal(size=N)
    t = (x + rng.logistic(size=N) > 0).astype(int)
    columns = {
        "age": rng.integers(20, 66, N),
        "income": rng.lognormal(10, 0.8, N).round(),
        "smokes": rng.integers(2, size=N),
        "school": rng.integers(8, 19, N),
    }
    frame = pd.DataFrame({"x": x, "t": t, "y": 2 * x + t + rng.normal(size=N), **columns})
    return frame.set_axis(np.arange(N) + 5000)


def notes(design):
    return " ".join(note.text for note in design.notes)


@pytest.mark.parametrize(
    ("name", "value", "count"),
    [
        ("x", 999, 1),
        ("x", 999999, 1),
        ("x", -99, 10),
        ("x", 123, 3),
        ("x", -1e9, 1),
        ("age", 1975, 1),
        ("age", 350, 2),
        ("age", -9, 30),
        ("age", 998, 300),
        ("income", 9999999, 20),
        ("income", -99, 5),
        ("income", 123456000, 1),
        ("income", 31500000, 1),
        ("smokes", 9, 15),
        ("smokes", 25, 1),
        ("school", 99, 4),
        ("y", 999999, 50),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ . | t", "y ~ bs(age, df=4) + x * smokes + . | t", None])
def test_an_outlier_is_named_with_its_column_and_rows(build, data, formula, name, value, count):
    """Those of x, on which the outcome depends, and many of the outcome's own are refused."""
    data.loc[data.index[7 : 7 + 3 * count : 3], name] = value

    def design():
        if formula:
            return build(formula, data)
        return design_from_arrays(data.y, data.drop(columns=["y", "t"]), data.t)

    if name in ("x", "y"):
        with pytest.raises(ValueError, match="Replace a code") as refusal:
            design()
        text = str(refusal.value)
    else:
        text = notes(design())
    assert text.startswith(f"{name!r} is {value:.10g} in {count} row")
    assert "(5007" in text


def test_scattered_outliers_are_named_but_not_a_splines_basis(build, data, rng):
    data.loc[5000:5004, "x"] = [100, 300, 1000, 3000, 9000]
    assert "in 5 rows" in notes(build("age ~ x | t", data))
    years = rng.poisson(9, (N, 12))
    terms = " + ".join(f"bs(v{j}, df=6):C(school)" for j in range(12))
    exog = build(f"y ~ {terms} | t", data.assign(**{f"v{j}": years[:, j] for j in range(12)})).exog
    assert design_from_arrays(data.y, exog, data.t).notes == ()


def test_codes_at_both_ends_are_named_together(build, data):
    data.loc[5000:5002, "x"] = [-99, 998, 999]
    assert "'x' is -99, 998, 999 in 3 rows" in notes(build("age ~ x | t", data))


@pytest.mark.parametrize(
    ("value", "term", "warns"),
    [
        (3e8, "np.log(income)", False),
        (3e8, "I(income > 20000)", False),
        (3e8, "center(income)", True),
        (999999999, "np.log(income)", True),
        (999999999, "income.clip(upper=80000)", False),
    ],
)
def test_a_term_that_tames_the_value_is_quiet(build, data, value, term, warns):
    data.loc[5000, "income"] = value
    assert ("'income' is" in notes(build(f"y ~ {term} | t", data))) == warns


@pytest.mark.parametrize("n", [60, 2000])
def test_long_tails_and_counts_are_quiet(rng, n):
    shape = (n, 40)
    exog = np.hstack(
        [
            rng.lognormal(10, 1.5, shape).round(),
            rng.pareto(2, shape),
            rng.standard_t(3, shape),
            rng.poisson(rng.lognormal(0, 1, shape)),
            rng.lognormal(8, 1, shape) * (rng.random(shape) < 0.1),
            rng.binomial(2, 0.02, shape),
            rng.integers(18, 100, shape),
        ]
    )
    assert design_from_arrays(rng.pareto(1, n), exog, rng.integers(2, size=n)).notes == ()


@pytest.mark.parametrize("order", "CF")
def test_a_tall_matrix_is_inspected_in_full_but_not_copied(rng, order):
    n = 20_000
    exog = np.asarray(rng.lognormal(size=(n, 200)), order=order)
    exog[12_345, 77] = 1e8
    exog[::50, 99] += 1e7  # in every block, and so among no block's tame values
    design = design_from_arrays(rng.normal(size=n), exog, rng.integers(2, size=n))
    assert "'x78' is 100000000 in 1 row (12345)" in notes(design)
    assert "'x100' is" in notes(design)
    tracemalloc.start()
    inspect(design.covariates, "y")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < exog.nbytes / 5


def test_the_findings_warn_and_reach_the_summary_also_after_loading(data, tmp_path):
    data.loc[5000, "age"] = 1975
    with pytest.warns(HQTEWarning):
        results = HQTE.from_formula("y ~ x + age | t", data).fit()
    results.save(tmp_path / "results")
    for each in (results, HQTEResults.load(tmp_path / "results")):
        text = " ".join(each.summary().as_text().split())
        assert "'age' is 1975" in text


COPIES = {
    "float32": lambda y: y.astype(np.float32),
    "printed float32": lambda y: y.astype(np.float32).astype(str).astype(float),
    "two decimals": lambda y: y.round(2),
    "whole": lambda y: y.round(),
    "rounded float32": lambda y: y.round(1).astype(np.float32),
    "four digits": lambda y: y.map("{:.4g}".format).astype(float),
}


@pytest.mark.parametrize("copy", COPIES.values(), ids=COPIES)
@pytest.mark.parametrize("rounded", ["twin", "y"])
def test_a_rounded_copy_of_the_outcome_is_refused(build, data, copy, rounded):
    data = data.assign(twin=data.y).assign(**{rounded: copy(data.y)})
    with pytest.raises(ValueError, match="'twin' is the outcome over again"):
        build("y ~ . | t", data)


@pytest.mark.parametrize(("origin", "step"), [(0, 1), (0, 10), (0, 1e6), (1e9, 10)])
def test_a_close_predictor_is_no_copy(build, data, rng, origin, step):
    before = origin + step * data.age
    data = data.assign(before=before, y=before + 0.5 * data.t + rng.normal(size=N))
    assert build("y ~ before | t", data).notes == ()


@pytest.mark.parametrize(("heap", "noise"), [(0, 1e-13), (0, 1e-8), (2.5, 1e-15)])
def test_a_blurred_mass_point_gives_what_the_exact_one_does(data, rng, heap, noise):
    exact = data.assign(y=data.y.clip(lower=heap))
    blurred = exact.assign(y=exact.y + (exact.y == heap) * noise * rng.normal(size=N))
    fits = []
    for frame in (exact, blurred):
        with pytest.warns(DensityWarning, match=f"tied at {heap}"):
            fits.append(HQTE.from_formula("y ~ x | t", frame).fit([0.3, 0.9]).params)
    assert_array_equal(*fits)


@pytest.mark.parametrize("outcome", ["y + 1e8 * smokes", "np.exp(5 * y)", "1e9 + y"])
def test_distinct_outcomes_are_not_merged(build, data, outcome):
    expected = eval(outcome, {"np": np}, data)
    assert_array_equal(build(f"I({outcome}) ~ x | t", data).endog, expected)


def test_the_categories_survive_a_state(build, data):
    data["g"] = np.where((data.age < 30) & (data.t == 0), "a", np.where(data.smokes, "b", "c"))
    design = build("y ~ g | t", data)
    meta, arrays = design.to_state()
    loaded = Design.from_state(json.loads(json.dumps(meta)), arrays, {})
    assert loaded.sample.categories == (("g", True, 1, ("'a'", "'b'", "'c'")),)
    assert loaded.notes == design.notes
