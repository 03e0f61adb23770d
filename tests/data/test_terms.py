"""A term has the values that pandas gives it, unless those are wrong or the rows are."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from data.resolved import resolve
from numpy.testing import assert_allclose, assert_array_equal

from hqte._data import Design
from hqte.exceptions import FormulaError, ProfileError


def reloaded(design):
    meta, arrays = design.to_state()
    return Design.from_state(json.loads(json.dumps(meta)), arrays, {})


@pytest.fixture
def doses(frame):
    return frame.assign(dose=np.resize(np.float32([0, 0.1, 0.2, 0.7]), len(frame)))


CONDITIONS = ["dose > 0.1", "dose == 0.2", "dose >= 0.7", "dose.between(0, 0.1)", "high(dose)"]


@pytest.mark.parametrize("dtype", ["float32", "Float32"])
@pytest.mark.parametrize("condition", CONDITIONS)
def test_a_condition_on_float32_selects_the_rows_that_pandas_does(build, doses, condition, dtype):
    namespace = {"high": lambda dose: dose > 0.2}
    expected = eval(condition, namespace.copy(), doses)
    assert 0 < expected.sum() < len(doses)
    data = doses.astype({"dose": dtype})
    assert_array_equal(build(f"y ~ x | I({condition})", data, None, namespace).treated, expected)
    design = build(f"y ~ I(({condition}) * x) | t", data, None, namespace)
    assert_array_equal(design.exog[:, 1], expected * doses.x)


@pytest.mark.parametrize("gap", [False, True])
def test_arms_and_profiles_find_float32_values(build, doses, gap):
    doses["dose"] = doses.dose.mask(gap & (doses.index == 0))
    design = build("y ~ x | dose", doses, treated=0.2, control=0.1)
    assert_array_equal(design.treated, doses.dose[doses.index % 4 % 3 > 0] == 0.2)
    assert design.arm_labels == ("0.1", "0.2")
    design = build("y ~ C(dose) + I(dose > 0.1) | a", doses)
    for each in (design, reloaded(design)):
        assert resolve(each, {"dose": 0.1})[1].tolist() == [[1, 1, 0, 0, 0]]


@pytest.mark.parametrize("dtype", ["int32", "int64", "Int64"])
@pytest.mark.parametrize(
    ("term", "true"),
    [
        ("np.power(pay, 4)", lambda pay: pay**4),
        ("pay.pow(4)", lambda pay: pay**4),
        ("fourth(pay)", lambda pay: pay**4),
        ("np.log(np.square(np.square(pay)))", lambda pay: 4 * np.log(pay)),
        ("center(fourth(pay))", lambda pay: pay**4 - (pay**4).mean()),
        ("I(pay ** -1)", lambda pay: 1 / pay),
        ("I(np.power(pay, 4) * (a & 2 | 1))", lambda pay: pay**4),
        ("I(pay & 3)", lambda pay: pay % 4),
        ("pay.astype(str).str[-1].astype(int)", lambda pay: pay % 10),
    ],
)
def test_integers_do_not_overflow_and_stay_whole_where_needed(build, frame, term, true, dtype):
    pay = pd.Series(100_000 + 37 * np.arange(len(frame)), dtype=dtype)
    design = build(f"y ~ {term} | t", frame.assign(pay=pay), None, {"fourth": lambda v: v**4})
    assert_allclose(design.exog[:, 1], true(pay.astype(float)), rtol=1e-9)


def test_a_profile_does_not_overflow_where_the_sample_does_not(build, frame):
    design = build("y ~ np.power(n, 4) | t", frame.assign(n=np.arange(len(frame))))
    assert_allclose(resolve(design, {"n": 10**6})[1], [[1, 1e24]])


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x.shift(1, fill_value=0) | t",
        "y ~ x.groupby(g).cumsum() | t",
        "y ~ x.rolling(3, min_periods=1).mean() | t",
        "y.diff().fillna(0) ~ x | t",
        "y ~ x | a.shift(1, fill_value=0)",
    ],
)
def test_a_lag_is_refused_once_rows_are_left_out(build, frame, formula):
    assert len(build(formula).endog) == len(frame)
    with pytest.raises(FormulaError, match="Compute it beforehand"):
        build(formula, subset=frame.b == 1)
    with pytest.raises(FormulaError, match="Compute it beforehand"):
        build(formula, frame.drop(index=5).reindex(frame.index))


def test_a_term_that_only_summarises_the_rows_follows_the_subset(build, frame):
    formula = "y ~ I(x - x.mean()) + x2.rank() + pd.qcut(x, 3) + bs(x2, df=4) | t"
    assert_array_equal(
        build(formula, subset=frame.b == 1).exog, build(formula, frame[frame.b == 1]).exog
    )


@pytest.mark.parametrize(("contrast", "gone"), [("Treatment", 2), ("Sum", 1), ("Treatment", 0)])
def test_a_reference_level_that_no_row_has_is_refused(build, frame, contrast, gone):
    data = frame.assign(k=np.arange(len(frame)) % 5)
    with pytest.raises(FormulaError, match=f"reference level {gone}, but no row"):
        build(f"y ~ C(k, {contrast}({gone})) | t", data, data.k != gone)


@pytest.mark.parametrize(("term", "kept"), [("g, Treatment(1)", "w"), ("k, Treatment(-1)", "5")])
def test_a_position_that_cannot_be_a_level_still_works(build, frame, term, kept):
    assert build(f"y ~ C({term}) | t", frame.assign(k=5 + frame.a)).exog_names[-1][-2] == kept


@pytest.mark.parametrize("name", ["\N{MICRO SIGN}g", "\N{LATIN SMALL LIGATURE FI}t", "n\xba"])
def test_a_name_that_python_respells_is_found(build, frame, name):
    data = frame.assign(**{name: np.exp(frame.x), "\N{GREEK SMALL LETTER MU}g": 1.0})
    assert_allclose(build(f"y ~ np.log({name}) | t", data).exog[:, 1], frame.x)


@pytest.mark.parametrize("covariates", ["\\", "x + \\\n x2", "I(x \\ 2)"])
def test_a_backslash_is_a_formula_error(build, covariates):
    with pytest.raises(FormulaError, match="backslash"):
        build(f"y ~ {covariates} | t")


@pytest.mark.parametrize("cell", [[1, 2], [], {"a": 1}])
def test_cells_of_several_values_are_named(build, frame, cell):
    data = pl.from_pandas(frame).with_columns(pl.Series("tags", [cell] * len(frame)))
    for formula in ("y ~ . | t", "y ~ C(tags) | t", "y ~ x | tags"):
        with pytest.raises(ValueError, match=r"tags.* several values in a cell"):
            build(formula, data)
    with pytest.raises(ValueError, match="several values in a cell"):
        build("y ~ x | t", data).resolve_groups("tags")


def test_a_lazy_frame_is_told_to_collect(build, frame):
    with pytest.raises(TypeError, match=r"\.collect\(\)"):
        build("y ~ x | t", pl.from_pandas(frame).lazy())


def test_columns_added_after_the_model_are_ignored_in_whole_rows(build, frame):
    design = build("y ~ x + g | t")
    later = frame.assign(predicted=1.0, note="seen")
    for rows in (later.head(3), later.iloc[0], pl.from_pandas(later.head(3))):
        vectors = resolve(design, rows)[1]
        assert_array_equal(vectors, design.exog[: len(vectors)])
    with pytest.raises(ProfileError, match="Did you mean 'x'"):
        resolve(design, later[["g", "x"]].rename(columns={"x": "xx"}))


@pytest.mark.parametrize(
    "zone", ["dateutil/Europe/Berlin", "dateutil/America/Denver", "dateutil/UTC"]
)
def test_a_dateutil_time_zone_survives_saving(build, frame, zone):
    try:
        when = pd.date_range("2020-01-01", periods=len(frame), freq="41h", tz=zone)
    except AttributeError:
        pytest.skip("this pandas cannot read dateutil's time zones on this machine")
    design = build("y ~ when.dt.hour | t", frame.assign(when=when))
    assert resolve(reloaded(design), {"when": when[100]})[1][0, 1] == when[100].hour


WITHOUT_PRIVATE_NAME = """
import patsy.redundancy
del patsy.redundancy.pick_contrasts_for_term
from hqte import HQTE
data = {"y": [1, 4, 2, 8], "x": [3, 1, 9, 4], "t": [0, 1, 0, 1]}
print(HQTE(*data.values()).exog_names)
HQTE.from_formula("y ~ x | t", data)
"""


def test_a_patsy_without_a_private_name_breaks_only_formulas_and_says_so():
    command = [sys.executable, "-c", WITHOUT_PRIVATE_NAME]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.strip() == "['x1']"
    assert "ImportError: Formulas need patsy.redundancy" in done.stderr
