"""Mass points, discrete outcomes, and what other estimators ask through their scores."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from hqte import HQTE, QTEResults
from hqte._identification.protocol import Scorer, Scores
from hqte.exceptions import DensityWarning, HQTEWarning

DECILES = np.arange(1, 10) / 10


def trial(outcome, n=1000, seed=0):
    rng, t = np.random.default_rng(seed), np.arange(n) % 2
    frame = pd.DataFrame({"y": outcome(rng, t), "t": t})
    return frame, HQTE.from_formula("y ~ 1 | t", frame)


def earnings(rng, t):
    return (rng.uniform(size=len(t)) > 0.35 - 0.2 * t) * rng.lognormal(size=len(t))


def counts(rng, t):
    return rng.poisson(2 + 0.5 * t)


def test_only_levels_that_touch_the_mass_point_lose_their_standard_error():
    results = trial(earnings)[1].fit_unconditional([0.1, 0.25, 0.3, 0.5, 0.75])
    assert results.bse.isna().tolist() == [True, True, True, False, False]
    assert results.arm(1).bse.isna().tolist() == [True, False, False, False, False]
    assert results.conf_int().iloc[0].tolist() == [0, 0]
    assert np.isfinite(results.conf_band()).all(axis=None)
    assert "At tau = 0.1, 0.25, 0.3 an interval touches a mass point" in results.summary().extra_txt
    for ask in (results.integrate, lambda: results.t_test("tau[0.25] = 0")):
        with pytest.raises(ValueError, match=r"standard error at tau = .*0\.25"):
            ask()
    assert np.isfinite(results.integrate(0.5, 0.75).sd).all()


def test_rows_without_a_standard_error_are_rounded_like_the_others():
    table = trial(earnings)[1].fit_unconditional([0.1, 0.3, 0.75]).summary().tables[1]
    assert [len(row[1].partition(".")[2]) for row in table.data[1:]] == [4] * 4
    assert [len(row[-1].partition(".")[2]) for row in table.data[1:4]] == [3] * 3


def test_clear_levels_keep_nearly_their_normal_band():
    model = trial(earnings)[1]
    whole, clear = (model.fit_unconditional(tau).conf_band() for tau in (DECILES, DECILES[4:]))
    ratio = np.diff(whole.iloc[4:]) / np.diff(clear)
    assert (ratio > 1).all()
    assert (ratio < 1.12).all()


@pytest.mark.parametrize("alpha", [0.01, 0.3])
def test_an_arms_interval_inverts_binomial_intervals(alpha):
    frame, model = trial(counts)
    tau, values = np.arange(5, 96, 3) / 100, np.arange(12)
    cdf = np.mean(frame.y[frame.t == 1].to_numpy() <= values[:, None], axis=1)
    reach = stats.norm.isf(alpha / 2) * np.sqrt(cdf * (1 - cdf) / 500)
    literal = [[values[cdf + reach >= u][0], values[cdf - reach > u][0]] for u in tau]
    assert_array_equal(model.fit_unconditional(tau).arm(1).conf_int(alpha), literal)


def test_bands_hold_with_counts_whose_quantiles_lie_on_edges():
    tau = np.round(stats.poisson.cdf([0, 1, 2, 3], 2) + np.tile([1e-4, -1e-4], 2), 6)
    truth, held, widths = stats.poisson.ppf(tau, 2.5) - stats.poisson.ppf(tau, 2), [], []
    for seed in range(40):
        results = trial(counts, 400, seed)[1].fit_unconditional(tau, learner="linear")
        lower, upper = results.conf_band(reps=500).to_numpy().T
        held.append(np.all((lower <= truth) & (truth <= upper)))
        widths.append(upper - lower)
    assert np.mean(held) >= 0.9
    assert np.mean(widths) < 2  # a step in each arm


@pytest.mark.parametrize("null", ["zero", "nonpositive", "constant"])
def test_a_test_rejects_exactly_when_the_band_leaves_out_its_null(null):
    results = trial(counts, 500, seed=2)[1].fit_unconditional(np.arange(2, 19) / 20)
    pvalue = results.uniform_test(null).pvalue.item()
    assert 0.0002 < pvalue < 1 or null == "constant"
    for alpha in {max(pvalue - 0.0002, 0.0001), min(pvalue + 0.0002, 0.999)}:
        lower, upper = results.conf_band(alpha).to_numpy().T
        floor, ceiling = lower.max(), upper.min()
        excluded = {"zero": floor > 0 or ceiling < 0, "nonpositive": floor > 0}
        assert excluded.get(null, floor > ceiling) == (pvalue <= alpha)
    assert results.uniform_test("nonnegative").pvalue.item() > 0.5


def test_a_binary_outcome_has_its_risk_difference():
    frame, model = trial(lambda rng, t: rng.uniform(size=len(t)) < 0.1 + 0.1 * t)
    results, risks = model.fit_unconditional([0.5, 0.85]), frame.groupby("t").y.mean()
    assert results.params.tolist() == [0, 1]
    assert_allclose(results.average_effect().effect, risks[1] - risks[0])
    assert_allclose(results.distribution().params, [risks[0] - risks[1]])


def test_fine_rounding_keeps_normal_intervals_and_coarse_rounding_does_not():
    def fit(decimals):
        model = trial(lambda rng, t: rng.normal(size=len(t)).round(decimals))[1]
        return model.fit_unconditional(DECILES)

    assert fit(2).bse.notna().all()
    assert fit(0).bse.isna().all()


@pytest.mark.parametrize("groups", [None, np.arange(1000) // 10])
def test_the_bootstrap_inverts_too(groups):
    model = trial(earnings)[1]
    options = {"cov_type": "bootstrap", "cov_kwds": {"reps": 60, "groups": groups}}
    widths = [
        np.diff(model.fit_unconditional([0.1, 0.3], learner="linear", **each).conf_int()).ravel()
        for each in (options, {})
    ]
    assert widths[0][0] == 0
    assert_allclose(*widths, rtol=0.35)


class Plain(Scores):
    """An arm's own rows, with ``noise`` in the denominator and the numerator alike."""

    def __init__(self, sample, d, noise=0.0, **options):
        self.sample, self.steps = sample, (sample.treated == d) * (1 + noise)
        self.shares = self.steps
        vars(self).update(options)

    def at(self, y):
        return self.steps * (self.sample.endog <= y[:, None])


def fit_scores(monkeypatch, tau, needs_horizon=False, **options):
    class Own(Scorer):
        fitted = None
        method, facts, notes = "counting", {"Share": "half"}, ("A note.",)

        def __init__(self, sample, settings, treatment=None):
            self.sample, self.needs_horizon = sample, needs_horizon

        def scores(self, group):
            return Plain(self.sample, 0, **options), Plain(self.sample, 1, **options)

    for module in ("hqte._run", "hqte._estimands.unconditional.fit"):
        monkeypatch.setattr(f"{module}.prepare_scorer", Own)
    frame, model = trial(lambda rng, t: rng.normal(size=len(t)) + t)
    return frame, model.fit_unconditional(tau)


def test_levels_beyond_what_is_identified_are_nan_and_spare_the_rest(monkeypatch):
    with pytest.warns(DensityWarning, match=r"tau = 0\.9: the highest level .* is 0\.[67]"):
        frame, results = fit_scores(monkeypatch, [0.25, 0.5, 0.9], True, identified=(-np.inf, 1.5))
    spared = fit_scores(monkeypatch, [0.25, 0.5])[1]
    assert_allclose(results.conf_band().iloc[:2], spared.conf_band(), atol=0.01)
    assert results.summary_frame().iloc[2].isna().all()
    assert results.distribution([1, 2]).params.isna().tolist() == [False, True]
    assert all(text in str(results.summary()) for text in ("counting", "Share:", "A note."))
    means = frame.y.clip(None, 1.5).groupby(frame.t).mean()
    assert_allclose(results.average_effect(1.5).effect, means[1] - means[0])
    with pytest.raises(ValueError, match="pass a horizon"):
        results.average_effect()
    with pytest.raises(ValueError, match=r"longest that can be had is 1\.5"):
        results.average_effect(2)


def test_a_floor_hides_the_low_levels_and_the_mean(monkeypatch):
    with pytest.warns(DensityWarning, match=r"tau = 0\.25: the lowest level .* is 0\.[45]"):
        results = fit_scores(monkeypatch, [0.25, 0.75], identified=(0.0, np.inf))[1]
    assert results.params.isna().tolist() == [True, False]
    with pytest.raises(ValueError, match="floor hides"):
        results.average_effect(3)


def test_inverted_tests_are_near_normal_if_the_denominator_is_sure(monkeypatch):
    inverted, normal = (fit_scores(monkeypatch, 0.5, weak=weak)[1] for weak in (True, False))
    assert inverted.bse.isna().all()
    assert_allclose(inverted.arm(0).conf_int(), normal.arm(0).conf_int(), atol=0.03)
    with pytest.warns(HQTEWarning, match="too weak"):
        assert np.isnan(inverted.average_effect().sd).all()


def test_a_denominator_that_may_be_zero_gives_unbounded_limits(monkeypatch, tmp_path):
    noise = np.tile([30.0, 30.0, -30.0, -30.0], 250)
    results = fit_scores(monkeypatch, 0.5, weak=True, noise=noise)[1]
    results.save(tmp_path / "weak.hqte")
    for each in (results, QTEResults.load(tmp_path / "weak.hqte")):
        assert each.conf_int().to_numpy().tolist() == [[-np.inf, np.inf]]
        assert each.uniform_test().pvalue.item() > 0.3
