"""Both fits on censored outcomes, through the public names."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.censored_designs import DESIGNS, WEIBULL, Design, exponential
from hqte import HQTE, Profile
from hqte.exceptions import DensityWarning, EstimationError

TAU = (0.25, 0.5)
DROPOUT = Design(exponential(1.3), errors=WEIBULL)
BOTH = pytest.mark.parametrize("fit", ["fit", "fit_unconditional"])


def frame(design, seed=0, **changes):
    y, x, d, roles = replace(design, p=5, **changes).arrays(np.random.default_rng(seed))
    return pd.DataFrame(x).add_prefix("x").assign(y=y, t=d, **roles)


def model_of(data, formula="y ~ x0 + x1 + x2 + x3 + x4 | t", **options):
    roles = {role: role for role in ("event", "lower", "upper") if role in data}
    return HQTE.from_formula(formula, data, **roles, **options)


TIMES, CAPPED = frame(DROPOUT, days=True), frame(DESIGNS["steep ceiling"])


@pytest.mark.parametrize(
    "name", ["by covariates, days", "curved, logs", "steep ceiling", "floor and ceiling"]
)
def test_large_samples_find_the_truth(name):
    design = replace(DESIGNS[name], n=20_000, p=5)
    model, x = design.draw(np.random.default_rng(1))
    for results, truth in (
        (model.fit(TAU), design.effect(x, TAU)),
        (model.fit_unconditional(TAU), design.unconditional_effect(TAU)),
    ):
        assert (np.abs(results.params - truth) < 3 * results.bse).all()
        assert (results.bse < 0.15 * np.abs(truth)).all()


def test_the_scores_undo_a_working_model_that_is_wrong():
    """The outcome's upper half moves with x, and its lower half does not."""
    rng, n = np.random.default_rng(2), 60_000
    x, t, u = rng.uniform(0, 2, n), rng.integers(2, size=n), rng.random(n)
    y = u + t * 4 * x * np.maximum(u - 0.5, 0)
    end = rng.uniform(-0.5, 3.5, n)
    exog = np.column_stack([np.ones(n), x])
    results = HQTE(np.minimum(y, end), exog, t, event=y <= end).fit([0.3, 0.7], z=[1, 0.4])
    assert (np.abs(results.params - [0, 0.32]) < 3 * results.bse).all()


@BOTH
def test_nothing_censored_is_no_option(fit):
    data = TIMES.drop(columns="event")
    plain = getattr(model_of(data), fit)(TAU)
    declared = getattr(model_of(data.assign(event=True, lower=-1.0, upper=np.inf)), fit)(TAU)
    assert_array_equal(declared.summary_frame(), plain.summary_frame())


@BOTH
@pytest.mark.parametrize("data", [TIMES, CAPPED], ids=["times", "capped"])
def test_units_and_the_order_of_rows_do_not_matter(fit, data):
    other = data.sample(frac=1, random_state=0).assign(x1=lambda f: 5 - 100 * f.x1)
    other[other.columns.intersection(["y", "upper"])] *= 1e6
    first, second = (getattr(model_of(each), fit)(TAU) for each in (data, other))
    assert_allclose(second.params / 1e6, first.params, rtol=1e-4)
    assert_allclose(second.bse / 1e6, first.bse, rtol=1e-4)


def test_a_floor_mirrors_a_ceiling():
    floored = CAPPED.assign(y=-CAPPED.y, lower=-CAPPED.upper).drop(columns="upper")
    below, above = model_of(floored).fit([0.5, 0.75]), model_of(CAPPED).fit(TAU)
    assert (np.abs(below.params.values[::-1] + above.params) < above.bse / 2).all()
    assert_allclose(below.bse.values[::-1], above.bse, rtol=0.15)


@BOTH
def test_a_hidden_level_is_nan_and_the_warning_names_the_highest(fit):
    fit = getattr(model_of(frame(DESIGNS["administrative, logs"])), fit)
    with pytest.warns(DensityWarning, match="highest level that can be had") as caught:
        results = fit([*TAU, 0.9])
    clear = fit(TAU)
    assert np.isnan([results.params.iloc[2], results.bse.iloc[2]]).all()
    assert_allclose(results.summary_frame().iloc[:2], clear.summary_frame())
    assert_allclose(results.conf_band().iloc[:2], clear.conf_band(), rtol=0.03)
    named = min(map(float, re.findall(r"can be had is (0\.\d+)", str(caught[0].message))))
    with pytest.warns(DensityWarning):
        assert fit([named, named + 0.011]).params.isna().tolist() == [False, True]


@BOTH
def test_a_level_beside_the_limit_warns(fit):
    model = model_of(CAPPED, "y ~ 1 | t")
    highest = (CAPPED.y < 2)[CAPPED.t == 1].mean()
    with pytest.warns(DensityWarning, match="treated arm's interval .* reaches the limit"):
        assert getattr(model, fit)(highest - 0.02).params.notna().all()


def test_each_profile_has_its_own_highest_level():
    with pytest.warns(DensityWarning, match="not identified"):
        results = model_of(CAPPED).fit(0.5, z=[{"x0": -1}, {"x0": 1.5}])
    assert results.params.isna().tolist() == [False, True]


def test_a_floor_hides_the_low_levels():
    with pytest.warns(DensityWarning, match="lowest level that can be had"):
        results = model_of(frame(DESIGNS["floor and ceiling"])).fit([0.03, 0.5])
    assert results.params.isna().tolist() == [True, False]


@BOTH
def test_the_summary_gives_the_shares_and_survives_saving(fit, tmp_path):
    results = getattr(model_of(TIMES), fit)(TAU)
    control, treated = 1 - TIMES.groupby("t").event.mean()
    assert f"{treated:.0%} treated, {control:.0%} control" in str(results.summary())
    assert "Rows extrapolated" in str(results.summary())
    results.save(tmp_path / "fit.hqte")
    loaded = type(results).load(tmp_path / "fit.hqte")
    assert str(loaded.summary()) == str(results.summary())
    if fit == "fit":
        assert_allclose(loaded.at({"x0": -1}).params, results.at({"x0": -1}).params)


@BOTH
def test_weights_undo_selection_on_the_outcome(fit):
    data = frame(DROPOUT, n=6000)
    chance = np.where((data.y > 0) & (data.t == 1), 0.3, 1.0)
    kept = data.assign(w=1 / chance)[np.random.default_rng(0).random(len(data)) < chance]
    whole, weighted = (
        getattr(model_of(data), fit)(TAU),
        getattr(model_of(kept, weights="w"), fit)(TAU),
    )
    assert (np.abs(weighted.params - whole.params) < 2 * weighted.bse).all()


@BOTH
def test_copies_in_a_cluster_add_nothing(fit):
    data = frame(DROPOUT)
    copies = pd.concat([data.assign(person=data.index)] * 3, ignore_index=True)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "person"}}
    clustered = getattr(model_of(copies), fit)(TAU, **options)
    assert_allclose(clustered.bse, getattr(model_of(data), fit)(TAU).bse, rtol=0.2)


@BOTH
def test_the_bootstrap_agrees_with_the_formula(fit):
    fit = getattr(model_of(frame(DROPOUT, n=400), "y ~ x0 | t"), fit)
    assert_allclose(
        fit(TAU, cov_type="bootstrap", cov_kwds={"reps": 50}).bse, fit(TAU).bse, rtol=0.4
    )


def test_a_coefficient_and_a_difference_of_profiles_agree():
    model = model_of(frame(DROPOUT, n=5000))
    slope = model.fit(TAU, z=Profile.coef("x0"))
    step = model.fit(TAU, z=Profile.at({"x0": 0}) - Profile.at({"x0": -1}), learner="linear")
    assert (np.abs(slope.params.values - 0.2) < 3 * slope.bse).all()
    assert_allclose(step.params, slope.params, atol=slope.bse.min() / 2)


def test_the_average_effect_needs_a_horizon():
    results = model_of(CAPPED).fit_unconditional(TAU)
    with pytest.raises(ValueError, match="horizon"):
        results.average_effect()
    capped = model_of(CAPPED.drop(columns="upper").assign(y=CAPPED.y.clip(upper=1.5)))
    expected = capped.fit_unconditional(0.25).average_effect().effect
    assert_allclose(results.average_effect(horizon=1.5).effect, expected, atol=0.02)


def test_the_tools_for_who_benefits_find_the_modifier():
    def location(x, d):
        return 0.3 * x[:, 1] + 0.6 * d * x[:, 0]

    model = model_of(frame(DROPOUT, n=2000, location=location, confounding=0.0))
    results = model.fit(TAU)
    found = results.modifiers().summary_frame()["adjusted pvalue"]
    assert found.index[found < 0.01].tolist() == ["x0"]
    assert np.corrcoef(results.predict().iloc[:, 0], model.exog[:, 1])[0, 1] > 0.9
    assert (model.fit_sorted(0.25, groups=2).tvalues["top - bottom"] > 3).all()


def test_a_group_without_events_is_refused():
    data = TIMES.assign(event=TIMES.event & ~((TIMES.x3 == 1) & (TIMES.t == 1)))
    with pytest.raises(EstimationError, match=r"All treated rows of the group .* are censored"):
        model_of(data).fit_unconditional(by="x3")


def test_the_articles_methods_refuse():
    with pytest.raises(ValueError, match="'published' does not allow for event"):
        model_of(TIMES).fit(method="published")
