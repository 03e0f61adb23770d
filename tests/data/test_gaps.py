"""What missing="adjust" makes of gaps, and how another population's rows are read."""

import json

import numpy as np
import pandas as pd
import pytest
from data.resolved import design_from_arrays, design_from_formula
from scipy import sparse

from hqte import Profile
from hqte._data import Design
from hqte._data.profiles.features import features_of
from hqte.exceptions import ProfileError

N = 400
FORMULA = "np.log(y) ~ x + bs(w, df=5) * g + C(k) | t"


@pytest.fixture
def complete() -> pd.DataFrame:
    rng = np.random.default_rng(30)
    columns = {"x": rng.normal(size=N), "w": rng.random(N), "k": rng.integers(1, 4, N)}
    columns |= {"g": rng.choice(["a", "b", "c"], N, p=[0.2, 0.6, 0.2]), "y": rng.lognormal(size=N)}
    return pd.DataFrame(columns).assign(t=np.arange(N) % 2, wt=1 + rng.random(N))


@pytest.fixture
def data(complete) -> pd.DataFrame:
    hidden = np.random.default_rng(31).random((N, 5)) < 0.2
    return complete.assign(**complete[["x", "w", "k", "g", "y"]].mask(hidden))


def adjusted(formula, data, **options) -> Design:
    return design_from_formula(formula, data, missing="adjust", namespace={}, **options)


def columns_of(design) -> pd.DataFrame:
    return pd.DataFrame(design.exog, columns=design.exog_names)


def test_gaps_are_filled_and_marked(data):
    design = adjusted(FORMULA, data)
    columns = columns_of(design)
    assert not design.notes
    np.testing.assert_array_equal(design.endog, np.log(data.y))
    np.testing.assert_allclose(columns["x"], data.x.fillna(data.x.mean()))
    np.testing.assert_array_equal(columns["g[T.b]"], data.g.fillna("b") == "b")
    for name in "xwkg":
        np.testing.assert_array_equal(columns[f"missing({name})"], data[name].isna())
    assert design.sample.arm_sizes == tuple(data.groupby("t").y.count())


def test_knots_come_from_the_recorded_values(data):
    known = data.dropna(subset="w")
    spline = columns_of(adjusted("y ~ bs(w, df=6) | t", data)).iloc[known.index, :-1]
    np.testing.assert_allclose(spline, adjusted("y ~ bs(w, df=6) | t", known).exog)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, pd.DataFrame])
def test_arrays_give_the_formulas_design(data, form):
    exog = data.assign(one=1.0)[["one", "x", "w"]].to_numpy()
    design = design_from_arrays(data.y, form(exog), data.t, missing="adjust")
    expected = adjusted("y ~ x + w | t", data).exog
    np.testing.assert_allclose(design.sample.exog.to_array(), expected)
    assert np.isnan(exog).any()
    assert design.resolve_targets([1, 2, 3])[0].vector.tolist() == [1, 2, 3, 0, 0]


def test_rows_without_a_treatment_are_still_dropped(data):
    design = adjusted("y ~ x | t", data.assign(t=data.t.mask(data.index < 7)))
    assert len(design.endog) == N - 7
    assert design.notes[0].text.startswith("Dropped 7 rows")


def test_dropping_names_the_alternative(data):
    (note,) = design_from_formula("y ~ x | t", data, namespace={}).notes
    assert "missing='adjust'" in note.text


def test_variables_that_are_missing_together_share_an_indicator(complete):
    data = complete.assign(**complete[["x", "w"]].mask(complete.k == 1))
    assert adjusted("y ~ x + w | t", data).exog_names[3:] == ("missing(x)",)


def test_a_gap_that_one_arm_lacks_gets_no_indicator(data, complete):
    data = data.assign(x=data.x.where(data.t == 0, complete.x), one=1.0)
    design = adjusted("y ~ x | t", data)
    assert design.exog_names == ("Intercept", "x")
    donated = columns_of(design).x[data.x.isna()]
    assert donated.is_unique
    assert donated.isin(data.x[data.t == 0]).all()
    assert (columns_of(adjusted("y ~ I(x) | t", data)).to_numpy() == design.exog).all()
    for form in (np.asarray, sparse.csr_array):
        arrays = design_from_arrays(data.y, form(data[["one", "x"]]), data.t, missing="adjust")
        np.testing.assert_array_equal(arrays.sample.exog.to_array(), design.exog)
    assert "The treated arm has hardly any outcomes" in design.notes[0].text


def test_nor_does_one_that_differs_from_another_in_one_arm_alone(complete):
    in_both = complete.index < 60
    in_one = (complete.index > 300) & (complete.t == 1)
    data = complete.assign(x=complete.x.mask(in_both), w=complete.w.mask(in_both | in_one))
    assert adjusted("y ~ x + w | t", data).exog_names[3:] == ("missing(x)",)


def test_profiles_speak_of_the_raw_variables(data):
    design = adjusted(FORMULA, data)
    (target,) = design.resolve_targets({"g": "c", "x": 2})
    z = pd.Series(target.vector, design.exog_names)
    assert z[["g[T.c]", "x", "missing(g)", "missing(x)"]].tolist() == [1, 2, 0, 0]
    assert z["missing(w)"] == pytest.approx(data.w.isna().mean())
    groups = design.resolve_targets(Profile.mean(by="k"))
    sizes = {each.label: len(each.populations[0]) for each in groups}
    assert sizes == {f"k={k:g}": count for k, count in data.k.value_counts().items()}
    with pytest.raises(ValueError, match="groups='k' is missing in"):
        design.resolve_groups("k")


def test_a_filled_row_has_no_say_in_a_modifiers_slope(data):
    features = features_of(adjusted(FORMULA, data).covariates, ["g"])
    assert features.names == ("g[a]", "g[b]", "g[c]")
    values = features.take(np.arange(3))
    np.testing.assert_allclose(values[:, data.g.isna()].T - values.mean(axis=1), 0, atol=1e-12)


def test_a_saved_design_keeps_its_gaps(data):
    design = adjusted(FORMULA, data, weights="wt")
    meta, arrays = design.to_state()
    loaded = Design.from_state(json.loads(json.dumps(meta)), arrays, {})
    assert loaded.missing_data == design.missing_data
    for z in ({"w": 0.3}, Profile.mean(data=data[:50])):
        vectors = [each.resolve_targets(z)[0].vector for each in (loaded, design)]
        np.testing.assert_array_equal(*vectors)


def test_a_target_is_coded_as_the_models_own_rows_are(data):
    design = adjusted(FORMULA, data, weights="wt")
    target = data.drop(columns=["y", "t"]).assign(old=data.index >= 100)
    outside = design.resolve_targets(Profile.mean(data=target, by="old"))
    inside = design.resolve_targets(Profile.mean(by=target.old))
    assert [each.label for each in outside] == ["old=False", "old=True"]
    np.testing.assert_allclose([t.vector for t in outside], [t.vector for t in inside], atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop(columns=["x", "k"]), "lacks the covariates 'x', 'k'"),
        (lambda d: d.assign(g="z"), "g has no level 'z'"),
        (lambda d: d.assign(x=d.x.shift()), "missing values in 'x'"),
        (lambda d: d.assign(wt=-1), "weights, 'wt', are missing, infinite or negative"),
        (lambda d: d.assign(w=2), r"In the target: Cannot evaluate 'bs\(w"),
        (lambda d: d[:0], "no rows"),
    ],
)
def test_a_faulty_target_is_refused(complete, change, message):
    design = adjusted(FORMULA, complete, weights="wt")
    with pytest.raises(ProfileError, match=message):
        design.resolve_targets(Profile.mean(data=change(complete)))
