import datetime
import decimal
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from data.resolved import resolve
from numpy.testing import assert_allclose, assert_array_equal

from hqte.exceptions import FormulaError, HQTEWarning

FORMULA = "y ~ x + I(x2**2) + b + C(a) + g + flag | t"


def assert_same(design, expected):
    assert design.exog_names == expected.exog_names
    for name in ("endog", "exog", "treated"):
        assert_array_equal(getattr(design, name), getattr(expected, name))


@pytest.fixture
def mixed(frame):
    return frame.assign(flag=frame.x2 > 0)


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data.convert_dtypes(),
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
        lambda data: data.astype(object),
        lambda data: data.astype({"g": "category", "a": "uint8", "t": "category"}),
    ],
    ids=["nullable", "arrow", "object", "category"],
)
@pytest.mark.parametrize("gap", [None, "x", "x2", "g", "y", "t"])
def test_dtypes_do_not_change_the_design(build, mixed, convert, gap):
    data = convert(mixed)
    if gap:
        data.loc[3, gap] = None
    assert_same(build(FORMULA, data), build(FORMULA, mixed.drop(index=3) if gap else mixed))


@pytest.mark.parametrize("gap", ["a", "b", "flag"])
def test_na_in_integers_and_booleans(build, mixed, gap):
    data = mixed.convert_dtypes()
    data.loc[3, gap] = pd.NA
    assert_same(build(FORMULA, data), build(FORMULA, mixed.drop(index=3)))


def test_nan_in_an_arrow_column_is_missing(build, frame):
    values = pa.array([np.nan, *frame.x[1:]], from_pandas=False)
    data = frame.assign(x=pd.arrays.ArrowExtensionArray(values))
    assert len(build("y ~ x | t", data).endog) == len(build("y ~ I(x > 0) | t", data).endog) == 199


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas, dict])
def test_other_kinds_of_table(build, mixed, convert):
    assert_same(build(FORMULA, convert(mixed)), build(FORMULA, mixed))


def test_decimals_are_numbers(build, frame):
    data = frame.assign(x=[decimal.Decimal(value) for value in frame.x])
    assert_same(build("y ~ x | t", data), build("y ~ x | t"))


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int8", "float16", "float32", "int64"])
def test_arithmetic_does_not_overflow(build, frame, dtype):
    age = 20.0 + np.arange(200) % 60
    formula = "y ~ I(age**2) + I(age - 50) + I(age**12) + age:twin | t"
    design = build(formula, frame.assign(age=age, twin=age).astype({"age": dtype, "twin": dtype}))
    assert_allclose(design.exog[:, 1:].T, [age**2, age - 50, age**12, age**2], rtol=1e-15)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1,5", "2,5"], "looks like numbers.*'1,5'"),
        (["1.5", "2", "n/a", "3"], "looks like numbers.*'n/a'"),
        (["1", "."], r"looks like numbers.*'\.'"),
        ([" 3", " 4"], "looks like numbers.*' 3'"),
        (["$1,200", "$950"], "looks like numbers"),
        (["12%", "7 %"], "looks like numbers"),
        ([f"{k} kg" for k in range(50, 90)], "looks like numbers.*'50 kg'"),
        ([1.5, 2.5, "?", 4], r"looks like numbers.*'\?'"),
        (["2020-01-31", "2020-02-01"], "dates.*'2020-01-31'"),
        (["31.01.2020", "1/2/20"], "dates"),
        (["Jan 31, 2020", "1 Feb 2020"], "dates"),
        ([pd.Timestamp("2020-01-31"), pd.Timestamp("2020-02-01")], "dates.*2020-01-31"),
        ([datetime.date(2020, 1, 31), datetime.date(2020, 2, 1)], "dates"),
        ([f"P{k:03}" for k in range(200)], "identifier.*'P000'"),
    ],
)
def test_false_categories_are_refused_unless_asked_for(build, frame, values, message):
    data = frame.assign(v=[values[k * len(values) // 200] for k in range(200)])
    with pytest.raises(FormulaError, match=rf"^v .*{message}.*C\(v\)"):
        build("y ~ . | t", data)
    assert build("y ~ C(v) | t", data).exog.shape[1] == len(values)


@pytest.mark.parametrize("labels", [["0", "1-2", "3+"], ["1980 Q1", "1980 Q2"], ["5 mg", "10 mg"]])
def test_true_categories_pass_in_silence(build, frame, labels):
    design = build("y ~ v | t", frame.assign(v=np.random.default_rng(1).choice(labels, 200)))
    assert (design.exog.shape[1], design.notes) == (len(labels), ())


def test_parts_of_dates_are_numbers(build, frame):
    day = pd.date_range("2020-01-01", periods=200)
    assert_array_equal(build("y ~ day.dt.month | t", frame.assign(day=day)).exog[:, 1], day.month)


@pytest.mark.parametrize("term", ["g", "C(g)", "I(g == 'u')"])
def test_labels_that_differ_by_case_or_spaces_are_named(build, frame, term):
    frame.loc[[0, 1], "g"] = ["U", "v "]
    (note,) = build(f"y ~ {term} | t").notes
    assert note.category is HQTEWarning
    assert all(repr(label) in note.text for label in ["U", "u", "v", "v "])
    assert build("y ~ g.str.strip().str.lower() | t").notes == ()


@pytest.mark.parametrize("stray", ["süd.", "su\u0308d", "\uff53üd", "süd\u200b", "'süd'", "sü\td"])
def test_labels_that_only_look_the_same_are_named(build, frame, stray):
    data = frame.assign(g=[stray, *["süd"] * 99, *["A+"] * 50, *["A-"] * 50])
    (note,) = build("y ~ g | t", data).notes
    assert repr(stray) in note.text
    assert "A+" not in note.text


def test_a_label_that_may_mean_missing_is_named(build, frame):
    frame.loc[0, "g"] = "?"
    assert "'?'" in build("y ~ g | t").notes[0].text
    assert build("y ~ C(g) | t").notes == ()


def test_a_condition_that_never_holds_is_named(build):
    assert "False in every row" in build("y ~ I(g == 'U') | t").notes[0].text


def test_saved_row_numbers_are_named(build, frame):
    data = pd.read_csv(io.StringIO(frame.to_csv()))
    assert "index_col=0" in build("y ~ . | t", data).notes[0].text


@pytest.mark.parametrize(
    ("title", "separator", "message"),
    [("", ";", "check the separator"), ("Report,,,,,,\n", ",", "read as the header")],
)
def test_a_file_that_was_misread(build, frame, title, separator, message):
    data = pd.read_csv(io.StringIO(title + frame.to_csv(sep=separator, index=False)))
    with pytest.raises(FormulaError, match=message):
        build("y ~ x | t", data)


def test_levels_are_those_of_the_rows_kept_in_their_own_order(build, frame):
    frame["g"] = pd.Categorical(frame.g, categories=["z", "w", "v", "u"])
    frame.loc[frame.g == "v", "y"] = np.nan
    assert build("y ~ g | t").exog_names == ("Intercept", "g[T.u]")


@pytest.mark.parametrize("formula", ["y ~ x | t", "y ~ I(x > 0) | t", "x ~ a | t"])
def test_infinities_are_refused(build, frame, formula):
    frame.loc[5, "x"] = np.inf
    with pytest.raises(ValueError, match=r"'x' is not finite \(inf\) in 1 row"):
        build(formula)


def test_an_interaction_that_overflows_is_refused(build, frame):
    with pytest.raises(ValueError, match="'x:x2' is not finite"):
        build("y ~ x:x2 | t", frame.assign(x=1e200, x2=1e200))


@pytest.mark.parametrize("dtype", [object, "category"])
def test_the_outcome_must_be_numeric(build, frame, dtype):
    with pytest.raises(ValueError, match=r"outcome 'g' must be numeric.*'[uvw]'"):
        build("g ~ x | t", frame.astype({"g": dtype}))


def test_duplicate_names_are_refused_and_repeated_labels_are_fine(build, frame):
    with pytest.raises(ValueError, match="Duplicate column names: 'x'"):
        build("y ~ x | t", frame.rename(columns={"x2": "x"}))
    formula = "y ~ bs(x, df=4) + g + I(x2 * a) | t"
    design = build(formula, frame.set_axis(np.arange(200) // 4))
    assert_same(design, build(formula))
    assert_array_equal(design.row_labels, np.arange(200) // 4)


def test_what_is_not_a_table_is_refused(build, frame):
    with pytest.raises(TypeError, match="must be a DataFrame"):
        build("y ~ x | t", "data.csv")
    with pytest.raises(ValueError, match="index of 'x' differs"):
        build("y ~ x | t", {"y": frame.y, "x": frame.x[::-1], "t": frame.t})


def test_the_design_and_the_frame_do_not_touch(build, mixed):
    mixed["school"] = np.arange(200) // 10
    before = mixed.copy(deep=True)
    design = build(FORMULA, mixed)
    pd.testing.assert_frame_equal(mixed, before)

    mixed.loc[:, ["x", "x2", "y", "school", "a"]] = 0
    expected = build(FORMULA, before)
    assert_same(design, expected)
    assert_array_equal(design.resolve_groups("school"), before.school)
    assert_array_equal(resolve(design, {"x2": 1})[1], resolve(expected, {"x2": 1})[1])
    assert not any(a.flags.writeable for a in (design.endog, design.exog, design.treated))
