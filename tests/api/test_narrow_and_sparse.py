"""A design gives the same results however it is held, and a large one is never widened whole."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from hqte import HQTE, HQTEResults, Profile
from hqte._data import from_arrays
from hqte._solvers import columns

pytestmark = pytest.mark.filterwarnings("ignore::hqte.exceptions.HQTEWarning")

TAU = [0.25, 0.5, 0.75]


def genotypes(n=500, p=60):
    rng = np.random.default_rng(0)
    x = rng.binomial(2, 0.15, (n, p)).astype(np.int8)
    x[:, 0] = 1
    treated = rng.random(n) < 0.4 + 0.15 * x[:, 1]
    y = x[:, 1] + 2.0 * x[:, 2] * x[:, 3] + treated + (1 + x[:, 4]) * rng.normal(size=n)
    return y, x, treated


@pytest.fixture
def all_are_large(monkeypatch):
    monkeypatch.setattr(from_arrays, "MAX_COPIED_BYTES", 0)
    monkeypatch.setattr(columns, "_COPY_LIMIT_BYTES", 50_000)


@pytest.fixture(params=["int8", "float32", "frame", "mapped", "sparse"])
def hold(request, tmp_path, all_are_large):
    def mapped(x):
        np.save(tmp_path / "x.npy", x)
        return np.load(tmp_path / "x.npy", mmap_mode="r")

    return {
        "int8": lambda x: x,
        "float32": lambda x: x.astype(np.float32),
        "frame": lambda x: pd.DataFrame(x, columns=["const", *(f"x{j}" for j in range(1, 60))]),
        "mapped": mapped,
        "sparse": sparse.csc_matrix,
    }[request.param]


def answers(y, exog, treated, rows):
    model = HQTE(y, exog, treated)
    results = model.fit(TAU)
    fits = [
        results,
        results.at([Profile.at({"x1": 2}), Profile.coef("x7")]),
        results.at(rows),
        model.fit(TAU, cov_type="cluster", cov_kwds={"groups": np.arange(len(y)) // 3}),
        model.fit(0.5, method="published"),
        model.fit_unconditional(TAU),
    ]
    tables = [results.predict(rows), results.modifiers().slopes, results.balance_table()]
    return [*(f.params for f in fits), *(f.bse for f in fits), *tables]


def test_results_are_those_of_float64(hold):
    y, x, treated = genotypes()
    rows = sparse.csr_array(x[:2]) if sparse.issparse(hold(x)) else x[:2]
    expected = answers(y, x.astype(float), treated, x[:2].astype(float))
    for found, wanted in zip(answers(y, hold(x), treated, rows), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("holder", [np.asarray, sparse.csr_array])
def test_the_bootstrap_is_that_of_float64(holder, all_are_large):
    y, x, treated = genotypes(300, 8)
    found, wanted = (
        HQTE(y, exog, treated).fit(cov_type="bootstrap", cov_kwds={"reps": 20}, learner="linear")
        for exog in (holder(x), x.astype(float))
    )
    assert_allclose(found.bse, wanted.bse, rtol=1e-6)


def test_saved_results_keep_the_design_as_it_is_held(hold, tmp_path):
    y, x, treated = genotypes()
    results = HQTE(y, hold(x), treated).fit(TAU)
    results.save(tmp_path / "fit.hqte")
    for copy in HQTEResults.load(tmp_path / "fit.hqte"), pickle.loads(pickle.dumps(results)):
        held, was = copy.model.exog, results.model.exog
        assert (type(held), held.dtype) == (type(was), was.dtype)
        assert_array_equal(held.toarray() if sparse.issparse(held) else held, x)
        assert_allclose(copy.at({"x1": 2}).params, results.at({"x1": 2}).params)


@pytest.mark.parametrize("holder", [np.asarray, sparse.csr_array])
def test_missing_and_infinite_entries_are_found(holder, all_are_large):
    y, x, treated = genotypes()
    x = x.astype(np.float32)
    x[7, 5] = np.nan
    with pytest.raises(ValueError, match=r"missing in 1 row: 'x5'"):
        HQTE(y, holder(x), treated)
    complete = np.arange(len(y)) != 7
    wanted = HQTE(y[complete], x[complete].astype(float), treated[complete]).fit(TAU)
    assert_allclose(HQTE(y, holder(x), treated, missing="drop").fit(TAU).params, wanted.params)
    x[7, 5] = np.inf
    with pytest.raises(ValueError, match="'x5'"):
        HQTE(y, holder(x), treated)


def test_only_a_small_design_is_widened(monkeypatch):
    y, x, treated = genotypes()
    assert_array_equal(HQTE(y, x, treated).exog, x.astype(float), strict=True)
    monkeypatch.setattr(from_arrays, "MAX_COPIED_BYTES", x.nbytes)
    held = HQTE(y, x, treated).exog
    assert np.shares_memory(held, x)
    assert x.flags.writeable
    assert not held.flags.writeable


@pytest.mark.parametrize("holder", [np.asarray, sparse.csr_array])
def test_a_fit_takes_far_less_than_a_float64_copy(holder, all_are_large):
    y, x, treated = genotypes(2000, 5000)
    x[:, 5:] *= np.random.default_rng(1).random((2000, 4995)) < 0.02
    exog = holder(x)
    HQTE(y, exog, treated).fit(TAU)  # loads the compiled code
    tracemalloc.start()
    try:
        HQTE(y, exog, treated).fit(TAU)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.4 * 8 * x.size
