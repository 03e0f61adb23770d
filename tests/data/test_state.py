import copy
import datetime
import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from data.resolved import design_from_arrays, resolve
from numpy.testing import assert_array_equal

from hqte._data import Design, Profile
from hqte.exceptions import ProfileError

FORMULA = "y ~ bs(x, knots=knots) * g + x2 + C(a) + np.exp(b) | t"
PROFILES = [None, {"x": 0.3}, {"g": "v", "x2": 1, "a": 0}, Profile.mean(by="g"), Profile.coef("g")]


def reloaded(design, namespace=None):
    meta, arrays = design.to_state()
    assert not any(array.dtype.hasobject for array in arrays.values())
    return Design.from_state(json.loads(json.dumps(meta, allow_nan=False)), arrays, namespace or {})


def unpickled(design):
    return pickle.loads(pickle.dumps(design))


def twice(values):
    return 2 * values


@pytest.fixture
def design(build, frame):
    frame.loc[3, "x"] = np.nan
    return build(FORMULA, weights=1 + frame.b, namespace={"knots": np.array([-0.5, 0.5]), "np": np})


@pytest.mark.parametrize(
    "restore", [reloaded, unpickled, copy.deepcopy, lambda d: reloaded(unpickled(reloaded(d)))]
)
def test_a_restored_design_is_the_same_to_the_bit(design, restore):
    restored = restore(design)
    for name in ("endog", "exog", "treated", "weights"):
        assert_array_equal(getattr(restored, name), getattr(design, name))
        assert not getattr(restored, name).flags.writeable
    for name in ("endog_name", "exog_names", "treatment_name", "arm_labels", "formula", "notes"):
        assert getattr(restored, name) == getattr(design, name)
    labels, matrix = resolve(restored, PROFILES)
    assert labels == resolve(design, PROFILES)[0]
    assert_array_equal(matrix, resolve(design, PROFILES)[1])


def test_a_pickle_opens_in_a_new_process(design):
    script = (
        "import pickle, sys; design, z = pickle.load(sys.stdin.buffer); "
        "sys.stdout.buffer.write(b''.join(t.vector.tobytes() for t in design.resolve_targets(z)))"
    )
    sent = pickle.dumps((design, PROFILES))
    run = subprocess.run(
        [sys.executable, "-c", script], input=sent, capture_output=True, check=True
    )
    assert run.stdout == resolve(design, PROFILES)[1].tobytes()


def test_a_design_from_arrays_is_restored(frame):
    design = design_from_arrays(frame.y, frame[["x", "a"]], frame.t)
    restored = reloaded(design)
    assert (restored.formula, restored.weights) == (None, None)
    assert_array_equal(resolve(restored, {"a": 1})[1], resolve(design, {"a": 1})[1])


def test_the_first_version_of_the_format_stays_readable():
    meta = {
        "version": 1,
        "endog_name": "y",
        "exog_names": ["g[a]", "g[b]", "I(x / unit)", "w"],
        "treatment_name": "t",
        "arm_labels": ["0", "1"],
        "weighted": False,
        "notes": [["MissingValueWarning", "Dropped 1 row."]],
        "index": {"kind": "range", "bounds": [10, 14, 1]},
        "index_names": ["id"],
        "labelled": True,
        "data_columns": ["y", "g", "x", "w", "t"],
        "plain": [["w", 3]],
        "raw": [["g", {"kind": "labels", "labels": ["b", "a"]}], ["x", {"kind": "array"}]],
        "terms": [["g", 0, 2]],
        "formula": {
            "text": "y ~ 0 + g + I(x / unit) + w | t",
            "weights_column": None,
            "constants": {"unit": 10},
            "functions": [],
        },
    }
    arrays = {
        "endog": np.array([1.0, 2.0, 3.0]),
        "exog": np.array([[0, 1, 1.0, 4], [1, 0, 2.0, 5], [0, 1, 3.0, 9]]),
        "treated": np.array([False, True, True]),
        "kept_rows": np.array([0, 1, 3], dtype=np.int64),
        "raw_0": np.array([0, 1, 0]),
        "raw_1": np.array([10, 20, 30]),
    }
    design = Design.from_state(meta, arrays, {})
    assert list(design.row_labels) == [10, 11, 13]
    assert_array_equal(resolve(design, {"g": "a", "x": 25})[1], [[1, 0, 2.5, 6]])


DAYS = pd.date_range("2020-01-01", periods=200)
LABELS = {
    "range": pd.RangeIndex(400, 0, -2),
    "integers": pd.Index(np.arange(200) ** 2, name="id"),
    "floats": pd.Index(np.arange(200) / 3),
    "text": pd.Index([f"größe {k}" for k in range(200)]),
    "mixed": pd.Index([1, "1", 2.5, np.inf] * 50),
    "tuples": pd.Index([(k, "a") for k in range(200)], tupleize_cols=False),
    "days": DAYS,
    "zoned": DAYS.tz_localize("Europe/Berlin"),
    "offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=5.5))),
    "dates": pd.Index(DAYS.date),
    "periods": DAYS.to_period("M"),
    "durations": DAYS - DAYS[0],
    "intervals": pd.interval_range(0, 200),
    "categories": pd.CategoricalIndex(["b", "a"] * 100, categories=["b", "a"], ordered=True),
    "levels": pd.MultiIndex.from_product([["a", "b"], DAYS[:100]], names=["firm", None]),
}


@pytest.mark.parametrize("index", LABELS.values(), ids=LABELS)
def test_row_labels_round_trip(build, frame, index):
    frame.loc[3, "y"] = np.nan
    labels = reloaded(build("y ~ x | t", frame.set_axis(index))).row_labels
    assert (labels.tolist(), labels.names) == (index.delete(3).tolist(), index.names)


@pytest.mark.parametrize("kind", sorted(LABELS.keys() - {"levels", "tuples"}))
@pytest.mark.parametrize("dtype", [None, "category"])
def test_levels_round_trip(build, frame, kind, dtype):
    values = pd.Series(LABELS[kind][np.arange(200) % 3], dtype=dtype)
    design = build("y ~ C(v) | t", frame.assign(v=values))
    z = {"v": values[1]}
    assert_array_equal(resolve(reloaded(design), z)[1], design.exog[[1]])


def test_loading_evaluates_nothing_until_a_profile_needs_it(build):
    calls = []

    def counted(values):
        calls.append(len(values))
        return twice(values)

    restored = reloaded(build("y ~ f(x) + x2 | t", namespace={"f": twice}), {"f": counted})
    resolve(restored, [None, {"x2": 1}, Profile.coef("f(x)")])
    assert calls == []
    assert resolve(restored, {"x": 4})[1][0, 1] == 8


def test_functions_travel_in_a_pickle_if_they_can(build):
    portable = unpickled(build("y ~ f(x) | t", namespace={"f": np.square}))
    assert resolve(portable, {"x": 3})[1][0, 1] == 9
    design = build("y ~ f(x) | t", namespace={"f": lambda values: values})
    assert resolve(copy.deepcopy(design), {"x": 3})[1][0, 1] == 3
    with pytest.raises(ProfileError, match="uses your 'f'"):
        resolve(unpickled(design), {"x": 3})


@pytest.mark.parametrize(
    ("namespace", "reason"), [({}, "not a function"), ({"f": abs}, "other values")]
)
def test_a_function_that_is_gone_or_changed_is_caught(build, namespace, reason):
    restored = reloaded(build("y ~ f(x) | t", namespace={"f": twice}), namespace)
    with pytest.raises(ProfileError, match=f"does not rebuild.*{reason}.*eval_env"):
        resolve(restored, {"x": 1})


def test_other_columns_are_pickled_but_not_saved(build, frame):
    design = build("y ~ x | t")
    assert_array_equal(unpickled(design).resolve_groups("g"), design.resolve_groups("g"))
    with pytest.raises(ValueError, match="was not saved"):
        reloaded(design).resolve_groups("g")
    assert_array_equal(reloaded(design).resolve_groups(frame.g), design.resolve_groups("g"))


def test_every_part_of_a_state_is_required(design):
    meta, arrays = design.to_state()
    for key in {*meta, *arrays} - {"weights_name", "categories", "gaps"}:  # which older files lack
        with pytest.raises(ValueError, match="cannot be read"):
            Design.from_state(
                *({k: v for k, v in d.items() if k != key} for d in (meta, arrays)), {}
            )


@pytest.mark.parametrize(
    "damage",
    [lambda a: a[:-1], lambda a: a.astype(str), lambda a: a[:, None], lambda a: a * np.nan],
)
def test_a_damaged_array_is_refused(design, damage):
    meta, arrays = design.to_state()
    for key, array in arrays.items():
        with pytest.raises(ValueError, match="cannot be read"):
            Design.from_state(meta, arrays | {key: damage(array)}, {})


def test_damaged_metadata_gives_a_value_error_or_a_working_design(design):
    rng = np.random.default_rng(0)
    meta, arrays = design.to_state()
    junk = [None, -1, 10**30, 0.5, "", "x", [], [[]], {}, {"x": 1}, True]
    refused = 0
    for _ in range(400):
        damaged = node = copy.deepcopy(meta)
        while True:
            key = (list(node) if isinstance(node, dict) else range(len(node)))[
                rng.integers(len(node))
            ]
            if not (isinstance(node[key], dict | list) and node[key] and rng.random() < 0.8):
                break
            node = node[key]
        node[key] = junk[rng.integers(len(junk))]
        try:
            restored = Design.from_state(damaged, arrays, {})
            assert len(restored.row_labels) == 199
            assert np.isfinite(resolve(restored, PROFILES)[1]).all()
        except ValueError:
            refused += 1
    assert refused > 250
