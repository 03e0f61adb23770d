"""Declared experiments, against the textbook estimators of a mean and against known effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from hqte import HQTE
from hqte._identification.unconfounded.randomised import _left_out_slopes
from hqte.exceptions import EstimationError


def blocked_trial(n_blocks, size, shares=(0.5,), seed=0):
    """The effect is 1. The blocks differ in their level, which rises with their treated share."""
    rng, n = np.random.default_rng(seed), n_blocks * size
    share = np.resize(shares, n_blocks)
    ranks = rng.random((n_blocks, size)).argsort(axis=1)
    data = pd.DataFrame({"block": np.arange(n) // size, "x": rng.normal(size=n)})
    data["t"] = 1 * (ranks < np.round(share * size)[:, None]).ravel()
    data["chance"] = share[data.block]
    data["level"] = (4 * share + rng.normal(size=n_blocks))[data.block]
    return data.assign(y=data.level + data.x + data.t + rng.normal(size=n))


def mean_effect(data, formula="y ~ 1 | t", fit=None, **design):
    model = HQTE.from_formula(formula, data, **design)
    return model.fit_unconditional(**fit or {}).average_effect()


UNEQUAL = blocked_trial(20, 100, shares=(0.2, 0.8))


def test_pairs_give_the_paired_t_test():
    data = blocked_trial(60, 2)
    control, treated = data.pivot(index="block", columns="t", values="y").to_numpy().T
    expected = stats.ttest_rel(treated, control).confidence_interval(0.99)
    found = mean_effect(data, blocks="block")
    assert_allclose(found.effect, np.mean(expected))
    assert_allclose(np.diff(found.conf_int(0.01)[0]), np.diff(expected), rtol=0.01)


def test_large_blocks_give_neymans_estimate_and_error():
    cells = UNEQUAL.groupby(["block", "t"]).y
    gaps, variances = (
        cells.mean().unstack().diff(axis=1)[1],
        (cells.sem() ** 2).groupby("block").sum(),
    )
    variance = (0.99 * variances.sum() + ((gaps - gaps.mean()) ** 2).sum() / 100) / 20**2
    found = mean_effect(UNEQUAL, blocks="block")
    assert_allclose(found.effect, gaps.mean())
    assert_allclose(found.sd, np.sqrt(variance), rtol=0.005)


def test_known_propensities_give_hajeks_estimate():
    weights = 1 / UNEQUAL.chance.where(UNEQUAL.t == 1, 1 - UNEQUAL.chance)
    means = (UNEQUAL.y * weights).groupby(UNEQUAL.t).sum() / weights.groupby(UNEQUAL.t).sum()
    for propensity in ("chance", {0: 1 - UNEQUAL.chance, 1: "chance"}, {0: 1 - UNEQUAL.chance}):
        assert_allclose(mean_effect(UNEQUAL, propensity=propensity).effect, means[1] - means[0])


def test_the_treated_weigh_each_block_by_its_treated_rows():
    data = UNEQUAL.assign(y=UNEQUAL.y + 5 * UNEQUAL.t * UNEQUAL.chance)
    gaps = data.groupby(["block", "t"]).y.mean().unstack().diff(axis=1)[1]
    found = mean_effect(data, fit={"population": "treated"}, blocks="block")
    assert_allclose(found.effect, np.average(gaps, weights=data.groupby("block").t.sum()))


def test_clusters_that_each_hold_one_arm_are_the_units():
    units = blocked_trial(15, 2)
    rows = units.loc[units.index.repeat(8)].reset_index()
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "index"}}
    found, expected = (
        mean_effect(rows, fit=clustered, blocks="block"),
        mean_effect(units, blocks="block"),
    )
    assert_allclose(found.effect, expected.effect)
    assert_allclose(np.diff(found.conf_int()), np.diff(expected.conf_int()), rtol=0.04)


@pytest.mark.parametrize("fit", [HQTE.fit, HQTE.fit_unconditional])
@pytest.mark.parametrize("roles", [{}, {"upper": 7}, {"instrument": "t"}], ids=str)
def test_unequal_shares_leave_no_bias(fit, roles):
    data = UNEQUAL.assign(y=UNEQUAL.y.clip(upper=7), took=UNEQUAL.t)
    if "instrument" in roles:
        refuses = (data.index % 4 == 0) & (data.t == 1)
        data = data.assign(took=data.t - refuses, y=data.y - refuses)
    results = fit(HQTE.from_formula("y ~ x | took", data, blocks="block", **roles))
    assert abs(results.params.item() - 1) < 3 * results.bse.item() < 0.8
    assert "was randomised within 20 blocks" in " ".join(results.summary().extra_txt.split())


def test_sorted_groups_have_no_bias_either():
    results = HQTE.from_formula("y ~ x | t", UNEQUAL, blocks="block").fit_sorted(groups=2, folds=2)
    assert (abs(results.params - [1, 1, 0]) < 3 * results.bse).all()


@pytest.mark.parametrize("size", [2, 10])
def test_the_bootstrap_keeps_to_the_blocks(size):
    data = blocked_trial(200 // size, size)
    data["y"] += 3 * data.level
    fit = {"cov_type": "bootstrap", "cov_kwds": {"reps": 60}}
    resampled, formula = (
        mean_effect(data, fit=fit, blocks="block"),
        mean_effect(data, blocks="block"),
    )
    assert_allclose(resampled.sd, formula.sd, rtol=0.25)
    assert formula.sd < 0.5 * mean_effect(data, randomized=True).sd


def test_the_designs_columns_stay_out_of_a_dot_and_in_a_file(tmp_path):
    data = UNEQUAL.drop(columns="level")
    results = HQTE.from_formula("y ~ . | t", data, blocks="block", propensity="chance").fit()
    assert results.model.exog_names == ["Intercept", "x"]
    results.save(tmp_path / "file")
    loaded = type(results).load(tmp_path / "file")
    assert_allclose(loaded.at({"x": 1}).conf_int(), results.at({"x": 1}).conf_int())


def test_the_balance_table_has_the_randomisation_test():
    data = blocked_trial(100, 2)
    table = HQTE.from_formula("y ~ x + level | t", data, blocks="block").fit().balance_table()
    gaps = data.pivot(index="block", columns="t", values="x").diff(axis=1)[1]
    expected = 2 * stats.norm.sf(abs(gaps.sum()) / np.linalg.norm(gaps))
    assert_allclose(table["randomisation pvalue"], [expected, 1])


@pytest.mark.parametrize(
    ("design", "error", "message"),
    [
        ({"randomized": True}, EstimationError, "contradict .* differ in 'level'"),
        ({"propensity": 1 - UNEQUAL.chance}, EstimationError, "contradict propensity"),
        ({"propensity": UNEQUAL.chance + 0.2}, ValueError, "strictly between 0 and 1"),
        ({"propensity": {0: 0.6, 1: 0.6}}, ValueError, "sum to 1.2"),
        ({"propensity": {"a": 0.5}}, ValueError, "lacks the arm"),
        ({"blocks": "blok"}, ValueError, "not a column"),
        ({"randomized": "block"}, TypeError, "randomized"),
    ],
)
def test_a_design_that_cannot_be_is_refused(design, error, message):
    with pytest.raises(error, match=message):
        HQTE.from_formula("y ~ level | t", UNEQUAL, **design).fit_unconditional()


@pytest.mark.parametrize("blocks", ["block", ["block", "chance"]])
def test_a_block_with_one_arm_shows_the_subset_that_leaves_it_out(blocks):
    data = UNEQUAL[(UNEQUAL.block != 3) | (UNEQUAL.t == 1)]
    with pytest.raises(ValueError, match=r"block \(?3.* no control row") as error:
        HQTE.from_formula("y ~ x | t", data, blocks=blocks)
    subset = eval(str(error.value).partition("subset=")[2].rstrip("."), {"data": data})
    assert len(HQTE.from_formula("y ~ x | t", data, subset, blocks=blocks).endog) == 1900


@pytest.mark.parametrize("rows_in_unit", [1, 2, 9])
def test_no_units_own_outcome_enters_its_prediction(rows_in_unit):
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(4, 54)), rng.normal(size=54)
    x = np.linalg.svd(x, full_matrices=False)[2] * np.arange(1, 5)[:, None]
    units = rng.permutation(54) // rows_in_unit
    found = _left_out_slopes(x, y, np.arange(1, 5) ** 2 + 0.5, units if rows_in_unit > 1 else None)
    for row, others in enumerate(units != units[:, None]):
        gram = x[:, others] @ x[:, others].T + 0.5 * np.eye(4)
        assert_allclose(found[:, row], np.linalg.solve(gram, x[:, others] @ y[others]))


def widths(y, x, treated, fit=None, **design):
    """The mean length of the quartiles' intervals with the covariates, over that without."""
    lengths = []
    for columns in (x, x[:, :0]):
        model = HQTE(y, np.column_stack([np.ones(len(y)), columns]), treated, **design)
        lengths.append(np.diff(model.fit_unconditional([0.25, 0.5, 0.75], **fit or {}).conf_int()))
    return lengths[0].mean() / lengths[1].mean()


def test_adjusting_gains_where_it_can_and_loses_nowhere():
    rng, rows = np.random.default_rng(2), np.arange(1200)
    group, noise = rows // 40, rng.normal(size=1200)
    x, of_groups = rng.normal(size=(1200, 3)), rng.normal(size=(30, 11))[group]
    assert widths(2 * x[:, 0] + noise, x, rows % 2, randomized=True) < 0.75
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": group}}
    y = of_groups[:, 0] + noise
    assert widths(y, of_groups[:, 1:], group % 2, clustered, randomized=True) < 1.05
    assert widths(y + 2 * of_groups[:, 0], x + of_groups[:, :1], rows % 2, blocks=group) < 1.05


def test_a_small_but_certain_imbalance_is_refused_only_if_it_moves_the_outcome():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 6000))
    exog, treated = np.c_[np.ones(6000), x], rng.logistic(size=6000) < 0.25 * x
    assert HQTE(noise, exog, treated, randomized=True).fit().bse.notna().all()
    with pytest.raises(EstimationError, match=r"differ in 'x1' by 0.2\d standard"):
        HQTE(x + noise, exog, treated, randomized=True).fit()
