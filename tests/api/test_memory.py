"""Work that cannot fit in memory is refused before it starts."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from hqte import HQTE, _run
from hqte._util import arrays

pytestmark = pytest.mark.filterwarnings("ignore::hqte.exceptions.HQTEWarning")

FITS = {
    "one profile": lambda model, tau: model.fit(tau),
    "five profiles": lambda model, tau: model.fit(tau, model.exog[:5]),
    "unconditional": lambda model, tau: model.fit_unconditional(tau),
    "sorted": lambda model, tau: model.fit_sorted(tau, folds=2),
}


def model_of(n):
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(n), rng.normal(size=(n, 3))]
    return HQTE(x[:, 1] + rng.normal(size=n), x, np.arange(n) % 2)


@pytest.mark.parametrize("fit", FITS)
def test_a_fit_is_refused_at_once_with_its_size(fit, monkeypatch):
    monkeypatch.setattr(arrays, "free_bytes", lambda: 2e8)
    message = r"50,000 rows at 99 levels .* about \d\.\d GB, and 0\.2 GB are free.* fewer levels"
    with pytest.raises(MemoryError, match=message):
        FITS[fit](model_of(50_000), np.arange(1, 100) / 100)


@pytest.mark.parametrize("fit", ["one profile", "five profiles", "unconditional"])
def test_the_stated_size_is_near_the_true_peak(fit, monkeypatch):
    model, stated = model_of(4000), []
    FITS[fit](model, 0.5)  # loads the compiled code
    monkeypatch.setattr(_run, "require_memory", lambda needed, *_: stated.append(needed))
    tracemalloc.start()
    try:
        FITS[fit](model, np.linspace(0.1, 0.9, 60))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.6 < stated[0] / peak < 1.3


@pytest.mark.parametrize("censored", [False, True])
def test_keeping_more_columns_than_fit_is_refused(monkeypatch, censored):
    monkeypatch.setattr(arrays, "free_bytes", lambda: 2e8)
    rng, rows = np.random.default_rng(0), np.arange(20_000)
    # Dummies and rare columns would be summed up in indices.
    exog = sparse.random(20_000, 1000, density=0.005, format="csr", random_state=0)
    y = rng.normal(size=20_000)
    model = HQTE(y, exog, rows % 2, event=rng.random(20_000) < 0.8 if censored else None)
    with pytest.raises(MemoryError, match=r"keeps 1,000 columns of 20,000 rows .* fewer in keep"):
        model.fit(keep=model.exog_names)


def test_a_method_that_needs_a_dense_copy_is_refused(monkeypatch):
    monkeypatch.setattr(arrays, "free_bytes", lambda: 1e8)
    rng = np.random.default_rng(0)
    model = HQTE(rng.normal(size=5000), sparse.eye(5000), np.arange(5000) % 2)
    with pytest.raises(MemoryError, match=r"dense float64 copy .* default method"):
        model.fit(method="published")


def test_an_allocation_that_no_check_foresaw_is_worded(monkeypatch):
    monkeypatch.setattr(_run, "prepare", lambda *_: np.empty(2**57))
    with pytest.raises(ValueError, match=r"fit\(\) would not fit in memory .* fewer rows"):
        model_of(100).fit()


def test_the_machine_is_asked():
    arrays.require_memory(2**27 + 1, "A little", "")
    with pytest.raises(MemoryError, match="A petabyte would not fit"):
        arrays.require_memory(1e15, "A petabyte", "")
