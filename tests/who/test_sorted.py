"""Sorted groups: their honesty, their effects and their file."""

import functools
from functools import partial

import numpy as np
import pandas as pd
import pytest
from who.trials import FORMULA, TAU, frame

from hqte import HQTE, SortedResults, simulation
from hqte._estimands.heterogeneity import sorted as sorted_groups
from hqte._estimands.heterogeneity.sorted import difference
from hqte._study.influence import Influence
from hqte.exceptions import DensityWarning, EstimationError

GROUPS = ["group 1", "group 2", "group 3", "group 4"]


@functools.cache
def sorted_fit():
    return HQTE.from_formula(FORMULA, frame()).fit_sorted(TAU)


def test_groups_have_their_rows_effects_and_means():
    results, data = sorted_fit(), frame()
    assert results.params.index.unique("profile").tolist() == [*GROUPS, "top - bottom"]
    assert results.groups.value_counts().between(176, 184).all()
    means = (
        data.assign(west=data.region == "west")
        .groupby(results.groups, observed=True)[["a", "west", "effect"]]
        .mean()
    )
    np.testing.assert_allclose(
        results.characteristics.loc[["a", "region[west]"]].T, means[["a", "west"]]
    )
    truth = np.repeat([*means.effect, means.effect.iloc[-1] - means.effect.iloc[0]], len(TAU))
    assert (abs(results.params - truth) < 3 * results.bse).all()
    assert truth[-1] > 4.5
    gap = np.kron([-1, 0, 0, 1, 0], np.eye(3))
    np.testing.assert_allclose(results.t_test(gap).sd, results.bse["top - bottom"])
    controls = data.groupby(results.groups, observed=True).b.mean()
    np.testing.assert_allclose(
        results.arm(0).params[GROUPS].xs(0.5, level="tau"), controls, atol=0.35
    )


def test_no_outcome_decides_the_group_of_its_own_fold_or_an_earlier_one():
    data = frame(400)
    before = HQTE.from_formula(FORMULA, data).fit_sorted(folds=2).groups
    data.loc[before.notna(), "y"] *= -1
    after = HQTE.from_formula(FORMULA, data).fit_sorted(folds=2).groups
    pd.testing.assert_series_equal(before, after)


def test_clusters_stay_in_one_fold_and_weights_even_out_the_groups():
    data = frame().assign(w=lambda data: np.where(data.a > 0, 3.0, 1.0))
    model = HQTE.from_formula(FORMULA, data, weights="w")
    groups = model.fit_sorted(cov_type="cluster", cov_kwds={"groups": "school"}).groups
    assert set(groups.isna().groupby(data.school).mean()) == {0, 1}
    totals = data.w.groupby(groups, observed=True).sum()
    np.testing.assert_allclose(totals, totals.mean(), rtol=0.04)


def test_bootstrap_keeps_the_groups():
    model = HQTE.from_formula("y ~ a + b | d", frame(500, strength=0))
    analytic = model.fit_sorted(groups=2, learner="linear")
    drawn = model.fit_sorted(
        groups=2, learner="linear", cov_type="bootstrap", cov_kwds={"reps": 40}
    )
    np.testing.assert_array_equal(drawn.params, analytic.params)
    np.testing.assert_allclose(drawn.bse, analytic.bse, rtol=0.35)


def test_the_gap_is_no_group_in_the_test_of_homogeneity_or_in_the_plot():
    results = HQTE.from_formula(FORMULA, frame(strength=0).eval("y = y + 5 * d")).fit_sorted()
    assert results.uniform_test("homogeneous").pvalue["all"] > 0.01
    assert [tick.get_text() for tick in results.plot().axes[0].get_xticklabels()] == list("1234")


def test_small_groups_warn_of_their_thin_tails_and_tiny_folds_are_refused():
    with pytest.warns(DensityWarning, match="tail beyond tau = 0.9"):
        results = HQTE.from_formula("y ~ a | d", frame(300)).fit_sorted([0.5, 0.9])
    flagged = results.summary_frame(flags=True)["warnings"].astype(bool)
    assert flagged.tolist() == [False, True] * 5
    with pytest.raises(EstimationError, match="fitted for fold 2 are not enough"):
        HQTE.from_formula("y ~ a | d", frame(60)).fit_sorted()


@pytest.mark.parametrize("remove_data", [False, True])
def test_file(tmp_path, remove_data):
    sorted_fit().save(tmp_path / "groups", remove_data)
    loaded = SortedResults.load(tmp_path / "groups")
    assert loaded.table().as_text() == sorted_fit().table().as_text()
    assert loaded.characteristics.equals(sorted_fit().characteristics)
    if remove_data:
        with pytest.raises(ValueError, match="remove_data"):
            _ = loaded.groups
    else:
        assert loaded.groups.equals(sorted_fit().groups)


@pytest.mark.parametrize(("top", "bottom", "gap"), [(3, None, 3), (None, 1, -1), (3, 1, 2)])
def test_a_group_without_an_allowance_for_bias_adds_none_to_the_gap(top, bottom, gap):
    ones = np.ones((1, 4))
    ends = [Influence(ones[:, 0], ones, loading=ones, bias=bias) for bias in (top, bottom)]
    assert difference(*ends).bias == gap


def test_repeats_average_the_splits(tmp_path, monkeypatch):
    data = simulation.make_data("homoscedastic-sparse-1-sparse", 600, 10, rng=0).data
    fit = partial(HQTE.from_formula("y ~ . | treat", data).fit_sorted, groups=2, folds=2)
    pooled = fit([0.4, 0.6], repeats=3)
    shared = sorted_groups.folds_generator(pooled._run.settings)
    monkeypatch.setattr(sorted_groups, "folds_generator", lambda settings: shared)
    splits = [fit([0.4, 0.6]) for _ in range(3)]
    assert not np.allclose(splits[0].params, splits[1].params)
    for read in (lambda r: r.params, lambda r: r.cov_params(), lambda r: r.characteristics):
        np.testing.assert_allclose(read(pooled), sum(map(read, splits)) / 3)
    assert pooled.groups.isna().equals(sum(each.groups.notna() for each in splits) == 0)
    pooled.save(tmp_path / "pooled", remove_data=True)
    assert str(SortedResults.load(tmp_path / "pooled").summary()) == str(pooled.summary())


def test_a_rare_modifier_that_just_misses_its_threshold_still_sorts_the_rows():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(600, 20))
    x[:, 0] = rng.random(600) < 0.08
    treated = rng.integers(0, 2, 600)
    y = x[:, 1] + 3 * treated * x[:, 0] + rng.normal(size=600)
    groups = HQTE(y, np.c_[np.ones(600), x], treated).fit_sorted(0.5).groups
    helped = groups[x[:, 0] == 1].dropna()
    assert (helped == groups.cat.categories[-1]).mean() > 0.9
