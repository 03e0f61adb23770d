"""Events, limits and instruments: how they are read, refused, cut and stored."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from data.resolved import design_from_arrays, resolve
from numpy.testing import assert_allclose, assert_array_equal

from hqte._data import Design
from hqte._data.sample import ROLES

NAMED = {"event": "a", "instrument": "b", "lower": "floor", "upper": "cap"}


@pytest.fixture
def data(frame):
    frame = frame.assign(cap=np.where(frame.g == "u", 1.5, np.inf), floor=-1.0)
    return frame.assign(y=frame.y.clip(frame.floor, frame.cap))


def test_named_roles_arrive_in_the_sample_and_stay_out_of_the_dot(build, data):
    design = build("y ~ . | t", data, **NAMED)
    assert design.exog_names == ("Intercept", "g[T.v]", "g[T.w]", "x", "x2")
    assert design.role_names == NAMED
    for role, name in NAMED.items():
        assert_array_equal(getattr(design.sample, role), data[name])
    assert design.sample.event.dtype == design.sample.instrument.dtype == bool


def test_arrays_and_numbers_give_the_same(data):
    roles = {"event": data.a.to_numpy(bool), "instrument": data.b, "lower": -1}
    design = design_from_arrays(data.y, data[["x"]], data.t, **roles)
    assert design.role_names == {"event": "event", "lower": "-1", "instrument": "b"}
    assert_array_equal(design.sample.lower, data.floor)
    assert_array_equal(design.sample.event, data.a)
    assert design.sample.upper is None


@pytest.mark.parametrize("dtype", [bool, float, "Int8", "boolean", "category", object])
def test_any_type_of_zeros_and_ones_will_do(build, data, dtype):
    design = build("y ~ x | t", data, event=data.a.astype(dtype), instrument=data.b.astype(dtype))
    assert_array_equal(design.sample.event, data.a)
    assert_array_equal(design.sample.instrument, data.b)


@pytest.mark.parametrize("role", ROLES)
def test_roles_follow_the_rules_for_rows(build, data, role):
    name = NAMED[role]
    data[name] = data[name].mask(data.index == 150)
    design = build("y ~ x | t", data, subset=data.index >= 100, **{role: name})
    assert_array_equal(getattr(design.sample, role), data[name][100:].dropna())
    assert f"{name!r} (1)" in design.notes[0].text
    with pytest.raises(ValueError, match=f"missing in 1 row: {name!r}"):
        build("y ~ x | t", data, missing="raise", **{role: name})
    with pytest.raises(ValueError, match=f"index of {role} differs"):
        build("y ~ x | t", data, **{role: data[name][::-1]})
    with pytest.raises(ValueError, match=f"index of {role} differs"):
        design_from_arrays(data.y, data.x, data.t, **{role: data[name][::-1]})
    with pytest.raises(TypeError, match="is a column name"):
        design_from_arrays(data.y, data.x, data.t, **{role: name})


@pytest.mark.parametrize(
    ("formula", "roles", "message"),
    [
        ("y ~ x | t", lambda d: {"event": d.a + 1}, "censored row as 1 and an event as 2"),
        ("y ~ x | t", lambda d: {"event": d.a.map({0: "alive", 1: "dead"})}, "text such as"),
        ("y ~ x | t", lambda d: {"event": d.a + d.b}, "values 0, 1, 2"),
        ("y ~ x | t", lambda d: {"event": d.a * d.t}, "control arm has no events"),
        ("y ~ x | t", lambda d: {"event": "aa"}, "Did you mean 'a'"),
        ("y ~ x + a | t", lambda d: {"event": "a"}, "event 'a' is also among"),
        ("y ~ x | t", lambda d: {"upper": 1}, r"beyond upper \(1\) in \d+ rows"),
        ("y ~ x | t", lambda d: {"lower": 0}, "beyond lower"),
        ("y ~ x | t", lambda d: {"lower": 9, "upper": 9}, "lower is not below upper"),
        ("y ~ x | t", lambda d: {"upper": np.nan}, "upper is NaN"),
        ("y ~ x | t", lambda d: {"upper": "g"}, "must be numeric"),
        ("y ~ x | t", lambda d: {"upper": d.y + d.t}, "limit in every control row"),
        ("np.arcsinh(y) ~ x | t", lambda d: {"upper": "cap"}, "Transform the limit"),
        ("y ~ x | t", lambda d: {"instrument": d.b * 0}, "is constant"),
        ("y ~ x | t", lambda d: {"instrument": "g"}, "has 3 values"),
        ("y ~ x | t", lambda d: {"instrument": d.b + 1}, "instrument=data.offer == 2"),
        ("y ~ x:C(b) | t", lambda d: {"instrument": "b"}, "instrument 'b' is also among"),
        ("y ~ x + b | t", lambda d: {"instrument": d.b == 0}, "'b' is the instrument over again"),
    ],
)
def test_a_wrong_role_is_refused_with_its_cause(build, data, formula, roles, message):
    with pytest.raises(ValueError, match=message):
        build(formula, data, **roles(data))


def test_the_treatment_may_be_its_own_instrument_and_all_rows_may_be_events(build, frame):
    sample = build("y ~ . | t", instrument="t", event=np.ones(len(frame))).sample
    assert_array_equal(sample.instrument, sample.treated)
    assert sample.event.all()


@pytest.mark.parametrize("ceiling", [1.1, 1.3])  # float32 rounds one up, and one down
def test_an_outcome_rounded_to_float32_still_meets_its_limit(build, frame, ceiling):
    data = frame.assign(y=frame.y.clip(upper=ceiling).astype(np.float32))
    sample = build("y ~ x | t", data, upper=ceiling).sample
    assert_array_equal(sample.endog == sample.upper, frame.y > ceiling)


def test_roles_survive_a_state_and_a_pickle(build, data):
    design = build("y ~ . | t", data.assign(w=1 + data.x**2), weights="w", **NAMED)
    meta, arrays = design.to_state()
    loaded = Design.from_state(json.loads(json.dumps(meta, allow_nan=False)), arrays, {})
    for copy in (loaded, pickle.loads(pickle.dumps(design))):
        assert copy.role_names == NAMED
        for role in ROLES:
            assert_array_equal(getattr(copy.sample, role), getattr(design.sample, role))
            assert not getattr(copy.sample, role).flags.writeable
        assert_array_equal(*(resolve(d, {"g": "v"})[1] for d in (copy, design)))
    assert meta["version"] == 2  # so that a reader that knows no roles refuses it
    with pytest.raises(ValueError, match="beyond upper"):
        Design.from_state(meta, arrays | {"upper": arrays["upper"] - 1}, {})


def test_a_subset_cuts_every_field_and_numbers_its_clusters_anew(build, data):
    whole = build("y ~ x | t", data, weights=1 + data.x**2, **NAMED).sample
    whole = replace(whole, clusters=np.arange(len(data)) // 10)
    rows, counts = np.array([3, 57, 58, 190]), np.array([1, 2, 1, 3])
    part = whole.subset(rows, counts)
    for name in ("endog", "treated", *ROLES):
        assert_array_equal(getattr(part, name), getattr(whole, name)[rows])
    assert_array_equal(part.exog.to_array(), whole.exog.to_array()[rows])
    assert_array_equal(part.clusters, [0, 1, 1, 2])
    expected = counts * (1 + data.x[rows] ** 2)
    assert_allclose(part.weights, expected / expected.mean())
    assert_array_equal(whole.subset(pd.RangeIndex(200).isin(rows)).endog, part.endog)
    with pytest.raises(ValueError, match="each row once"):
        whole.subset(np.array([1, 1]))
