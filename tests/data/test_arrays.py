import tracemalloc

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
import scipy.sparse
from data.resolved import design_from_arrays, resolve
from numpy.testing import assert_allclose, assert_array_equal

from hqte._data import from_arrays


def test_arrays_are_named_as_in_statsmodels_and_get_no_constant(frame):
    y, t = frame.y.to_numpy(), frame.t.to_numpy()
    design = design_from_arrays(y, np.column_stack([np.ones(200), frame.x, frame.a]), t)
    assert design.exog_names == ("const", "x1", "x2")
    assert (design.endog_name, design.treatment_name, design.formula) == ("y", "treatment", None)
    assert design_from_arrays(y[:, None], list(frame.x), list(t)).exog.shape == (200, 1)


@pytest.mark.parametrize(
    "convert",
    [pd.DataFrame, pd.DataFrame.convert_dtypes, pl.from_pandas, lambda d: d.astype(object)],
)
def test_frames_give_their_names(frame, convert):
    exog = frame[["x", "a"]].assign(flag=frame.b == 1)
    design = design_from_arrays(frame.x2, convert(exog), frame.t)
    assert (design.endog_name, design.treatment_name) == ("x2", "t")
    assert design.exog_names == ("x", "a", "flag")
    assert_array_equal(design.exog, frame[["x", "a", "b"]])


def test_a_patsy_matrix_gives_its_names(frame):
    design = design_from_arrays(frame.y, patsy.dmatrix("g", frame), frame.t)
    assert design.exog_names == ("Intercept", "g[T.v]", "g[T.w]")


@pytest.mark.parametrize(
    "hide",
    [
        lambda x, gap: np.where(gap, np.nan, x),
        lambda x, gap: np.where(gap, None, x),
        lambda x, gap: np.ma.masked_array(x, gap),
        lambda x, gap: pd.Series(x, dtype="Float64").mask(gap),
    ],
    ids=["nan", "none", "masked", "na"],
)
def test_missing_rows_raise_or_go_jointly(frame, hide):
    y, x, t = (hide(frame[name].to_numpy(), frame.index == k) for k, name in enumerate("yxt"))
    with pytest.raises(ValueError, match=r"missing in 3 rows.*missing='drop'"):
        design_from_arrays(y, x, t)
    design = design_from_arrays(y, x, t, missing="drop")
    assert_array_equal(design.exog[:, 0], frame.x[3:])
    assert_array_equal(design.endog, frame.y[3:])
    assert list(design.row_labels) == list(range(3, 200))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda d: {"endog": d.y[::-1]}, ValueError, "index of endog differs"),
        (lambda d: {"weights": d.a[::-1]}, ValueError, "index of weights differs"),
        (lambda d: {"endog": np.ones(5)}, ValueError, "endog has 5 rows"),
        (lambda d: {"endog": d.g}, ValueError, "'g' must be numeric"),
        (lambda d: {"endog": d.y + 1j}, ValueError, "must be numeric"),
        (
            lambda d: {"exog": d[["x", "g"]]},
            ValueError,
            "'g' of exog must be numeric.*from_formula",
        ),
        (lambda d: {"exog": d[["x", "x"]]}, ValueError, "Duplicate column names"),
        (lambda d: {"exog": d[["x", "t"]]}, ValueError, "'t' is the treatment"),
        (lambda d: {"exog": d[["x", "y"]]}, ValueError, "'y' is the outcome"),
        (lambda d: {"exog": d[["x"]].assign(q=-np.inf)}, ValueError, "'q' is not finite"),
        (lambda d: {"exog": np.ones((200, 0))}, ValueError, "rows by columns"),
        (lambda d: {"exog": np.ones((200, 2, 2))}, ValueError, "rows by columns"),
        (lambda d: {"exog": [[1, 2], [3]]}, ValueError, "same length"),
        (lambda d: {"exog": scipy.sparse.eye(200) * 1j}, TypeError, "real numbers"),
        (lambda d: {"weights": "w"}, TypeError, "pass the values"),
    ],
)
def test_faulty_arrays(frame, change, error, message):
    arguments = {"endog": frame.y, "exog": frame[["x"]], "treatment": frame.t}
    with pytest.raises(error, match=message):
        design_from_arrays(**arguments | change(frame))


def test_rows_without_labels_are_matched_by_position(frame):
    design = design_from_arrays(*(frame[name].to_numpy() for name in "yxt"))
    groups = pd.Series(np.arange(200) // 10, index=range(500, 700))
    assert_array_equal(design.resolve_groups(groups), groups)


def test_small_inputs_are_copied(frame):
    y, x, t, w = (np.array(column) for column in (frame.y, frame.x, frame.t == 1, frame.a + 1.0))
    design = design_from_arrays(y, x, t, weights=w)
    held = (design.endog, design.exog, design.treated, design.weights)
    assert not any(map(np.shares_memory, held, (y, x, t, w)))
    assert all(array.flags.writeable for array in (y, x, t, w))


@pytest.mark.parametrize("order", "CF")
def test_a_large_matrix_is_neither_copied_nor_locked(monkeypatch, order):
    monkeypatch.setattr(from_arrays, "MAX_COPIED_BYTES", 2**20)
    rng = np.random.default_rng(0)
    exog = np.asarray(rng.normal(size=(5000, 800)), order=order)
    arrays = rng.normal(size=5000), exog, np.arange(5000) % 2
    resolve(design_from_arrays(*arrays), None)  # loading the compiled kernels takes memory too
    tracemalloc.start()
    design = design_from_arrays(*arrays)
    mean = resolve(design, None)[1][0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < exog.nbytes / 10
    assert np.shares_memory(design.exog, exog)
    assert exog.flags.writeable
    assert not design.exog.flags.writeable
    assert_allclose(mean, exog.mean(axis=0), atol=1e-13)


def test_a_profile_sets_columns_by_name(frame):
    design = design_from_arrays(frame.y, frame[["x", "a"]], frame.t)
    assert_allclose(resolve(design, {"a": 1})[1], [[frame.x.mean(), 1]])
