"""Missing outcomes, bounds under attrition and target populations, against known answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from hqte import HQTE, AttritionResults, HQTEResults, Profile, QTEResults, compare
from hqte._estimands.unconditional.attrition import imbens_manski
from hqte.exceptions import BalanceWarning, EstimationError

TAU = np.array([0.25, 0.5, 0.75])
FORMULA = "y ~ a + b | t"


def draw(n, seed, shift=0.0):
    """Y(0) = a + noise and Y(1) = 1 + 2 a + noise. The treated with a low a seldom respond."""
    rng = np.random.default_rng(seed)
    a, b, noise = rng.normal(size=(3, n))
    a += shift
    t = rng.random(n) < special.expit(b / 2)
    responds = rng.random(n) < special.expit(0.5 + 1.3 * a * t)
    y = np.where(responds, a + t * (1 + a) + noise, np.nan)
    return pd.DataFrame({"y": y, "t": t, "a": a, "b": b, "school": np.arange(n) // 10})


def true_effects(shift=0.0):
    return 1 + shift + (np.sqrt(5) - np.sqrt(2)) * special.ndtri(TAU)


def is_near(results, truth):
    return bool((np.abs(results.params - truth) < 3 * results.bse).all())


@pytest.fixture(scope="module")
def data():
    return draw(6000, 30)


@pytest.fixture(scope="module")
def model(data):
    return HQTE.from_formula(FORMULA, data, missing="adjust")


@pytest.fixture(scope="module")
def small():
    return HQTE.from_formula(FORMULA, draw(600, 31), missing="adjust")


def test_respondents_stand_in_for_the_others(data, model):
    dropped = HQTE.from_formula(FORMULA, data.dropna())
    for fit, truth in ((HQTE.fit, 1 + data.a.mean()), (HQTE.fit_unconditional, true_effects())):
        assert is_near(fit(model, TAU), truth)
        assert not is_near(fit(dropped, TAU), truth)


def test_within_strata_it_is_the_post_stratified_distribution(data):
    data = data.assign(high=data.a > 0, t=data.index % 2)
    results = HQTE.from_formula("y ~ high | t", data, missing="adjust").fit_unconditional()
    below = (data.dropna().y <= 1).groupby([data.t, data.high]).mean().unstack()
    expected = below @ data.high.value_counts(normalize=True)
    found = [results.arm(d).distribution(1).params.item() for d in (0, 1)]
    np.testing.assert_allclose(found, expected, atol=0.002)


def test_the_summary_counts_the_missing_and_states_the_assumption(data, model):
    results = model.fit_unconditional()
    text = " ".join(results.summary().as_text().split())
    assert results.nobs == len(data)
    assert f"{data.y[data.t].isna().sum():,} of {data.t.sum():,} treated" in text
    for shown in (results.summary(), results.table(), compare({"a": results}).summary()):
        assert "missing at random given arm and covariates" in " ".join(str(shown).split())


def test_modifiers_and_predictions_use_all_rows(data, model):
    results = model.fit()
    slope = results.modifiers().slopes.loc[("a", 0.5)]
    assert abs(slope["coef"] - 1) < 3 * slope["std err"] < 0.3
    assert np.abs(results.predict().to_numpy()[:, 0] - 1 - data.a).mean() < 0.1


def test_outcomes_that_all_of_a_region_lacks_have_no_answer(data):
    model = HQTE.from_formula(
        FORMULA, data.assign(y=data.y.mask(data.t & (data.a > 0))), missing="adjust"
    )
    with pytest.warns(BalanceWarning, match="a is outside"):
        assert model.fit_unconditional().params.isna().all()


@pytest.mark.parametrize("method", ["fit", "fit_unconditional"])
def test_response_may_depend_on_a_declared_block(method):
    rng = np.random.default_rng(0)
    block, t = np.divmod(np.arange(3000), 60)[0], np.arange(3000) % 2
    x, level = rng.normal(size=3000), np.linspace(-1.5, 1.5, 50)[block]
    responds = rng.logistic(size=3000) < 1 + x / 2 + level * t
    y = np.where(responds, x + 2 * level + t + rng.normal(size=3000) / 2, np.nan)
    exog = np.c_[np.ones(3000), x]
    assert is_near(getattr(HQTE(y, exog, t, blocks=block, missing="adjust"), method)(TAU), 1)
    assert not is_near(getattr(HQTE(y, exog, t, missing="adjust"), method)(TAU), 1)


def with_role(data, role):
    """The same effects, behind censoring or among the seven rows in ten that comply."""
    rng = np.random.default_rng(1)
    if role == "upper":
        return data.assign(y=data.y.clip(upper=4.5)), {"upper": 4.5}
    if role == "event":
        time, end = data.y + 20, 14 + rng.exponential(30, len(data))
        died = (1.0 * (time <= end)).mask(time.isna())
        return data.assign(y=np.minimum(time, end), died=died), {"event": "died"}
    refuses = rng.random(len(data)) < 0.3
    y = (data.a + rng.normal(size=len(data))).mask(data.y.isna() | (rng.random(len(data)) < 0.2))
    data = data.assign(z=data.t, t=data.t & ~refuses, y=data.y.mask(refuses, y))
    return data, {"instrument": "z"}


@pytest.mark.parametrize("role", ["upper", "event", "instrument"])
def test_respondents_stand_in_under_censoring_and_among_compliers(data, role, tmp_path):
    data, roles = with_role(data, role)
    model = HQTE.from_formula(FORMULA, data, missing="adjust", **roles)
    results = model.fit_unconditional(TAU)
    assert is_near(results, true_effects())
    assert is_near(model.fit(TAU), 1 + data.a.mean())
    dropped = HQTE.from_formula(FORMULA, data.dropna(), **roles)
    assert not is_near(dropped.fit(TAU), 1 + data.a.mean())
    with pytest.raises(ValueError, match=f"does not allow for {role}"):
        results.attrition_bounds()
    results.save(tmp_path / "fit")
    assert QTEResults.load(tmp_path / "fit").model.fit_unconditional(TAU).bse.equals(results.bse)


def test_compliers_profile_may_set_the_only_unselected_column():
    """An index of c alone holds the instrument, and beside c itself would be nothing else."""
    rng = np.random.default_rng(1)
    a, c, noise = rng.normal(size=(3, 1500))
    z, complies, responds = rng.random((3, 1500)) < [[0.5], [0.7], [0.8]]
    y = np.where(responds, a + (z & complies) + noise, np.nan)
    roles = {"instrument": z, "randomized": True, "missing": "adjust"}
    model = HQTE(y, np.c_[np.ones(1500), a, c], z & complies, **roles)
    results = model.fit(TAU, Profile.at({"x2": 0.5}))
    assert is_near(results, 1)
    assert (results.bse < 0.2).all()


def test_a_time_without_its_status_is_a_missing_outcome(data):
    data, roles = with_role(data[:800], "event")
    with_times = data.assign(y=data.y.fillna(20))
    fits = [
        HQTE.from_formula(FORMULA, each, missing="adjust", **roles).fit_unconditional()
        for each in (data, with_times)
    ]
    assert fits[0].params.equals(fits[1].params)


def test_never_takers_without_any_outcome_are_refused(data):
    data, roles = with_role(data[:800], "instrument")
    data["y"] = data.y.mask(data.z & ~data.t)
    with pytest.raises(EstimationError, match="No control row in which the instrument is 1"):
        HQTE.from_formula(FORMULA, data, missing="adjust", **roles).fit()
    with_one = data.drop(data.index[data.z & ~data.t][1:])
    assert HQTE.from_formula(FORMULA, with_one, missing="adjust", **roles).fit().bse.notna().all()


def trimmed(data):
    """Lee's bounds as he defines them, for the quantiles and then the mean."""
    control, treated = (np.sort(data.y[data.t == d].dropna()) for d in (0, 1))
    kept = round(len(control) / (data.t == 0).sum() * (data.t == 1).sum())

    def measures(y):
        return np.r_[np.quantile(y, TAU, method="inverted_cdf"), y.mean()]

    return (
        np.array([measures(treated[:kept]), measures(treated[-kept:])]).T
        - measures(control)[:, None]
    )


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(32)
    t = np.arange(4000) % 2
    y = rng.gamma(3, size=len(t)) + t
    return pd.DataFrame({"y": np.where(rng.random(len(t)) < 0.6 + 0.2 * t, y, np.nan), "t": t})


def bounds_of(data, **options):
    model = HQTE.from_formula("y ~ 1 | t", data, missing="adjust", **options)
    found = model.fit_unconditional(TAU).attrition_bounds()
    return np.vstack([found.bounds, found.mean_bounds])


@pytest.mark.parametrize("decimals", [0, 8])
def test_bounds_are_those_of_the_trimmed_sample(trial, decimals):
    trial = trial.round(decimals)
    np.testing.assert_allclose(bounds_of(trial)[:, :2], trimmed(trial), atol=0.005)


def test_bounds_change_sign_with_the_arms(trial):
    mirrored = -bounds_of(trial, treated=0)[:, [1, 0, 3, 2]]
    np.testing.assert_allclose(mirrored, bounds_of(trial), atol=1e-8)


def test_the_bounds_errors_are_those_of_resampling_the_definition(trial):
    draws = [trimmed(trial.sample(frac=1, replace=True, random_state=k)) for k in range(200)]
    found = bounds_of(trial)
    reach = np.abs(found[:, 2:] - found[:, :2]) / special.ndtri(0.95)
    np.testing.assert_allclose(reach[-1], np.std(draws, axis=0)[-1], rtol=0.12)
    np.testing.assert_allclose(reach, np.std(draws, axis=0), rtol=0.3)


@pytest.mark.parametrize("gap", [0, 0.5, 10])
def test_imbens_and_manskis_interval_covers_either_end(gap):
    bounds = np.array([[0.0], [gap]])

    def intervals(alpha):
        return bounds[..., None] + stats.norm.interval(1 - alpha)

    _, _, low, high = imbens_manski(bounds, intervals, 0.05).ravel()
    assert special.ndtr(high) - special.ndtr(low) == pytest.approx(0.95)


def test_bounds_need_the_rows_without_an_outcome(data):
    with pytest.raises(ValueError, match="missing='adjust'"):
        HQTE.from_formula(FORMULA, data.dropna()).fit_unconditional().attrition_bounds()


def test_bounds_print_plot_and_save(small, tmp_path):
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}
    found = small.fit_unconditional(TAU, by=np.arange(600) % 2, **clustered).attrition_bounds()
    assert found.bounds.index.names == ["group", "tau"]
    assert len(found.plot().axes) == 2
    for remove_data in (False, True):
        found.save(tmp_path / "bounds.hqte", remove_data=remove_data)
        loaded = AttritionResults.load(tmp_path / "bounds.hqte")
        assert loaded.bounds.equals(found.bounds)
        assert loaded.summary().as_text() == found.summary().as_text()


def test_effects_in_a_target(model):
    target = draw(3000, 33, shift=0.7)[["a", "b"]]
    assert is_near(model.fit_unconditional(TAU, population=target), true_effects(0.7))
    assert is_near(model.fit(TAU, Profile.mean(data=target)), 1 + target.a.mean())


def test_a_targets_own_error_counts(model):
    """The mean effect in a target is the mean of 1 + a, whose variance is 1 / rows."""
    target = draw(50, 34)[["a", "b"]]
    few, many = (
        model.fit_unconditional(population=rows).average_effect().sd.item()
        for rows in (target, draw(5000, 39)[["a", "b"]])
    )
    assert few**2 - many**2 == pytest.approx(target.a.var() / 50, rel=0.2)


def test_a_targets_weights_count_as_repeats():
    model = HQTE.from_formula(FORMULA, draw(2000, 35).assign(w=1.0), weights="w", missing="adjust")
    target = draw(400, 36)[["a", "b"]].assign(w=lambda rows: 1 + 3 * (rows.a > 0))
    repeated = target.loc[target.index.repeat(target.w), ["a", "b"]]
    means = [
        model.fit_unconditional(population=rows).average_effect().effect.item()
        for rows in (target, repeated, target[["a", "b"]])
    ]
    assert abs(means[0] - means[1]) < 0.02 < 0.3 < abs(means[0] - means[2])


@pytest.mark.filterwarnings("ignore::hqte.exceptions.DensityWarning")
def test_a_target_beyond_the_study_has_no_answer(small):
    target = draw(200, 37, shift=4)[["a", "b"]]
    with pytest.warns(BalanceWarning, match="a is outside"):
        assert small.fit(z=Profile.mean(data=target)).params.isna().all()
    with pytest.warns(BalanceWarning, match="a is outside"):
        assert small.fit_unconditional(population=target).params.isna().all()


def test_results_in_a_target_save_and_leave_its_rows_out(small, tmp_path):
    target = draw(200, 38)[["a", "b"]].assign(site=np.arange(200) % 2)
    results = small.fit_unconditional(population=target, by="site")
    assert results.params.index.tolist() == [("site=0", 0.5), ("site=1", 0.5)]
    assert len(results.plot_overlap().axes) == 2
    results.save(tmp_path / "whole.hqte")
    loaded = QTEResults.load(tmp_path / "whole.hqte")
    assert loaded.distribution(0).params.equals(results.distribution(0).params)
    for fitted, kind in (
        (results, QTEResults),
        (small.fit(z=Profile.mean(data=target)), HQTEResults),
    ):
        fitted.save(tmp_path / "public.hqte", remove_data=True)
        np.testing.assert_allclose(kind.load(tmp_path / "public.hqte").bse, fitted.bse)
        with np.load(tmp_path / "public.hqte") as arrays:
            assert all(max(arrays[name].shape, default=0) < 100 for name in arrays if "/" in name)
