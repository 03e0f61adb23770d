import copy
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from data.resolved import resolve
from numpy.testing import assert_allclose, assert_array_equal

from hqte._data import Profile
from hqte.exceptions import ProfileError

COVARIATES = "g * bs(x, df=4) + x2 + C(a):I(x * b) + center(b)"


@pytest.fixture
def design(build):
    return build(f"y ~ {COVARIATES} | t")


def vector(design, z):
    (row,) = resolve(design, z)[1]
    return row


def test_the_default_is_the_pooled_mean(design):
    labels, matrix = resolve(design, None)
    assert labels == ("mean",)
    assert_allclose(matrix, [design.exog.mean(axis=0)], atol=1e-15)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "values",
    [{"x": 0.5}, {"g": "v"}, {"x2": 3}, {"b": 0.5}, {"x": 0, "x2": 1, "a": 1.0, "b": 0, "g": "w"}],
)
def test_variables_are_set_in_every_row_and_the_rows_averaged(build, frame, values, weighted):
    weights = np.exp(frame.x) if weighted else None
    design = build(f"y ~ {COVARIATES} | t", weights=weights)
    rows = patsy.dmatrix(patsy.dmatrix(COVARIATES, frame).design_info, frame.assign(**values))
    assert_allclose(vector(design, values), np.average(rows, 0, weights), atol=1e-14)
    assert_array_equal(vector(design, pd.Series(values)), vector(design, values))


def test_rows_of_the_data_give_their_design_rows(design, frame):
    labels, matrix = resolve(design, frame.iloc[[4, 9, 4]])
    assert labels == ("4", "9", "4 (2)")
    assert_array_equal(matrix, design.exog[[4, 9, 4]])
    assert_array_equal(vector(design, frame.iloc[9]), design.exog[9])


def test_group_means(build, frame):
    frame["site"] = frame.a.map({0: "north", 1: "south"})
    frame.loc[0, "y"] = np.nan
    design = build("y ~ x + g | t", weights=1 + frame.b)

    def mean_of(mask):
        mask = mask[1:].to_numpy()
        return np.average(design.exog[mask], 0, design.weights[mask])

    labels, matrix = resolve(design, Profile.mean(by="g"))
    assert labels == ("g=u", "g=v", "g=w")
    assert_allclose(matrix, [mean_of(frame.g == level) for level in "uvw"])
    assert_allclose(vector(design, Profile.mean(where=frame.x > 0)), mean_of(frame.x > 0))

    labels, matrix = resolve(design, Profile.mean(by=["site", "t"], where=frame.x > 0))
    assert labels[1] == "site=north, t=1"
    assert_allclose(matrix[1], mean_of((frame.a == 0) & (frame.t == 1) & (frame.x > 0)))
    assert resolve(design, Profile.mean(by=frame.x > 0))[0] == ("x=False", "x=True")


def test_design_vectors_are_used_as_they_are(build):
    design = build("y ~ x + g | t")
    z = np.array([[1, 0, 1, 0.5], [0, 0, 0, 2]])
    for given, labels in [(z, ("z0", "z1")), (z.tolist(), ("z0", "z1")), (list(z[0]), ("z",))]:
        assert resolve(design, given)[0] == labels
        assert_array_equal(resolve(design, given)[1], z[: len(labels)])
    named = pd.DataFrame(z, index=["p", "q"], columns=design.exog_names).iloc[:, ::-1]
    assert resolve(design, named)[0] == ("p", "q")
    assert_array_equal(resolve(design, named)[1], z)
    assert_array_equal(vector(design, Profile.vector(named.loc["q"])), z[1])


def test_unit_vectors(build):
    labels, matrix = resolve(build("y ~ x + g | t"), Profile.coef("x", "g"))
    assert labels == ("x", "g[T.v]", "g[T.w]")
    assert_array_equal(matrix, np.eye(4)[[3, 1, 2]])


def test_a_contrast_is_exactly_zero_where_its_sides_agree(build):
    design = build("y ~ bs(x, df=4) + x2 + g | t")
    labels, matrix = resolve(design, Profile.at({"g": "v"}) - Profile.at({"g": "w"}))
    assert labels == ("g=v - g=w",)
    assert_array_equal(matrix, [[0, 1, -1, 0, 0, 0, 0, 0]])
    labels, _ = resolve(design, Profile.mean(by="a") - Profile.mean())
    assert labels == ("a=0 - mean", "a=1 - mean")


def test_lists_and_dicts_label_their_profiles(design):
    z = [Profile.at({"x": 1}, name="high"), {"x": 0.25, "g": "u"}, None, Profile.mean()]
    assert resolve(design, z)[0] == ("high", "x=0.25, g=u", "mean", "mean (2)")
    z = {"low": {"x": -1}, "by": Profile.mean(by="a")}
    assert resolve(design, z)[0] == ("low", "by: a=0", "by: a=1")


def test_a_vector_does_not_depend_on_its_company(build):
    profiles = [{"x": 0.3}, Profile.mean(), {"g": "w", "b": 1}, Profile.coef("x2")]
    together = resolve(build(f"y ~ {COVARIATES} | t"), profiles)[1]
    alone = [vector(build(f"y ~ {COVARIATES} | t"), z) for z in profiles]
    assert_array_equal(together, alone)


@pytest.mark.parametrize(
    "term",
    ["I(x - x.mean())", "I(x > np.median(x))", "pd.qcut(x, 3)", "x.rank()", "I(x / x.max())"],
)
def test_a_term_that_depends_on_other_rows_has_no_profile(build, term):
    design = build(f"y ~ {term} + g | t")
    with pytest.raises(ProfileError, match="depends on the other rows") as error:
        resolve(design, {"x": 1})
    assert term in str(error.value)
    assert vector(design, {"g": "v"})[design.exog_names.index("g[T.v]")] == 1


def test_the_callers_variables_never_stand_in_for_columns_or_change_later(build, frame):
    namespace = {"x": 99.0, "knots": [0.0]}
    design = build("y ~ I(x * a) + bs(x2, knots=knots) | t", namespace=namespace)
    expected = vector(design, {"a": 1, "x2": 0.5})
    assert_allclose(expected[1], frame.x.mean())
    namespace["knots"][0] = 1.0
    assert_array_equal(vector(pickle.loads(pickle.dumps(design)), {"a": 1, "x2": 0.5}), expected)


def test_levels_are_matched_by_value(build, frame):
    design = build("y ~ g | t", frame.assign(g=pd.Categorical(frame.g, ["w", "v", "u"])))
    z = pd.DataFrame({"g": pd.Categorical(["u", "v"])})
    assert_array_equal(resolve(design, z)[1], [[1, 0, 1], [1, 1, 0]])


def test_truth_values_dates_and_integers(build, frame):
    data = frame.assign(flag=frame.x > 0, day=pd.date_range("2020-01-01", periods=200))
    design = build("y ~ flag + day.dt.month + I(a | b) | t", data)
    z = {"flag": 1, "day": "2020-03-15", "a": 1}
    assert_array_equal(vector(design, z), [1, 1, 3, 1])
    with pytest.raises(ProfileError, match="'day' needs a value like 2020-01-01"):
        resolve(design, {"day": 3})


@pytest.mark.parametrize(
    ("z", "message"),
    [
        ({"x22": 1}, "'x22'.*Did you mean 'x2'"),
        (pd.DataFrame({"x": [1], "G": ["u"]}), "'G'.*Did you mean 'g'"),
        ({"x": 0, "t": 1}, "'t', which is not among the covariates"),
        (pd.DataFrame({"y": [1]}), "'y', which is not among the covariates"),
        (pd.DataFrame({"x": [0, np.nan, 1]}, index=list("pqr")), "Profile 'q': 'x' is missing"),
        ({"g": None}, "'g' is missing"),
        ({"x2": np.inf}, "'x2' must be finite"),
        ({"g": "z"}, "no level 'z'; its levels are 'u', 'v', 'w'"),
        ({"a": 2}, r"C\(a\) has no level 2; its levels are 0, 1"),
        ({"x": "3"}, "'x' is numeric.*not '3'"),
        ({"x2": "3"}, "'x2' is numeric"),
        ({"x": [0, 1]}, "one value.*DataFrame"),
        ({"x": 9}, r"x=9, outside the range of 'x' in the data, \[-2\.39\d+, 2\.00\d+\]"),
        ({}, "empty"),
        ([], "vector or a matrix"),
        ([1, 2], "2 entries, but the design has 19 columns"),
        (["1"] * 19, "one number per design column"),
        (np.zeros(19), "zero vector"),
        (np.full(19, np.nan), "not finite.*'Intercept'"),
        ({"x": 1, "p": Profile.mean()}, "mixes"),
        (Profile.mean() - Profile.mean(), "zero vector"),
        (Profile.mean(by="g") - Profile.mean(by="a"), "2 profiles from 3"),
        (Profile.mean(by="gg"), "Did you mean 'g'"),
        (Profile.mean(where=np.zeros(200, bool)), "none of the rows"),
        (Profile.mean(where=[True]), "1 row, but the data have 200"),
        (Profile.coef("x22"), "Did you mean 'x2'"),
        (Profile.vector(pd.Series(np.ones(19))), "lacks the design columns"),
    ],
)
def test_a_faulty_profile(design, z, message):
    with pytest.raises(ProfileError, match=message):
        resolve(design, z)


@pytest.mark.parametrize("z", ["mean", 40, Profile.mean(where=np.arange(200))])
def test_what_is_no_profile(design, z):
    with pytest.raises(TypeError, match="must be a"):
        resolve(design, z)


def test_a_profile_is_immutable_and_survives_copying(design):
    values, z = {"x": 1.0}, np.ones(19)
    profile = Profile.at(values) - Profile.vector(z)
    expected = vector(design, profile)
    values["x"], z[0] = 0.0, 5.0
    for same in (profile, copy.deepcopy(profile), pickle.loads(pickle.dumps(profile))):
        assert_array_equal(vector(design, same), expected)
    with pytest.raises(AttributeError, match="immutable"):
        profile._name = "other"
    with pytest.raises(TypeError, match=r"Profile\.at"):
        Profile({"x": 1})


def test_columns_are_found_by_term_name_or_position(build, frame):
    design = build("y ~ g + bs(x, df=3) + a:b + Q('x 2') | t", frame.rename(columns={"x2": "x 2"}))

    def find(wanted):
        return design.resolve_columns(wanted, argument="keep")

    assert find("g") == (1, 2)
    assert find(["bs(x,df=3)", "g[T.w]", 0, 3]) == (3, 4, 5, 2, 0)
    assert find(["b:a", "x 2"]) == (6, 7)
    assert find(np.arange(2)) == (0, 1)
    with pytest.raises(ValueError, match=r"keep has 'gg'.*Did you mean 'g'"):
        find("gg")
    with pytest.raises(ValueError, match="from 0 to 7"):
        find([8])
    with pytest.raises(TypeError, match="flatnonzero"):
        find([True, False])
