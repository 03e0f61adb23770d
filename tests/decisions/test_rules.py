"""Rules for whom to treat: the search, the constraints, the honesty of the value, and new rows."""

import itertools
import re
import warnings
import zipfile

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from hqte import HQTE, RuleResults
from hqte._estimands.folds import folds_generator, split_rows
from hqte._estimands.rules import fit as rule_fit
from hqte._estimands.rules.search import FEWEST_IN_LEAF, best_tree
from hqte.exceptions import EstimationError, HQTEWarning

FORMULA = "y ~ age + np.log(income) + region | treat"


def trial(n=1500, seed=0):
    """Treatment helps the old of two regions by 2, and harms all others by 1."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "age": rng.integers(20, 80, n),
            "income": np.exp(rng.normal(10, 1, n)),
            "region": rng.choice(["east", "north", "south", "west"], n),
            "treat": rng.random(n) < 0.5,
        }
    )
    data["helped"] = (data.age > 49) & data.region.isin(["east", "south"])
    data["y0"] = data.age / 30 + rng.normal(size=n)
    data["y1"] = data.y0 + 3 * data.helped - 1
    return data.assign(y=data.y1.where(data.treat, data.y0))


DATA = trial()
FRESH = trial(50_000, seed=1)


def fit(data=DATA, formula=FORMULA, roles=None, **options):
    model = HQTE.from_formula(formula, data, **roles or {})
    return model.fit_rule(**{"objective": "mean", "folds": 3} | options)


@pytest.fixture(scope="module")
def rule():
    return fit()


def assert_near(results, truth):
    np.testing.assert_array_less(np.abs(results.params - truth), 3 * results.bse + 1e-9)


def all_trees(bins, rows, depth, n_arms):
    """Each tree's arms in the rows."""
    yield from (np.where(rows, arm, 0) for arm in range(n_arms))
    for column in bins if depth else ():
        for cut in np.unique(column)[:-1]:
            sides = rows & (column <= cut), rows & (column > cut)
            if min(side.sum() for side in sides) >= FEWEST_IN_LEAF:
                below = (list(all_trees(bins, side, depth - 1, n_arms)) for side in sides)
                yield from map(sum, itertools.product(*below))


@pytest.mark.parametrize(("n_arms", "budget"), [(2, None), (3, None), (2, 0.25), (3, 0.5)])
@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_best_of_all_trees(seed, n_arms, budget):
    rng = np.random.default_rng(seed)
    bins = rng.integers(3, size=(2, 100))
    rewards = rng.normal(size=(n_arms, 100))
    trees = np.array(list(all_trees(bins, np.ones(100, bool), 2, n_arms)))
    allowed = trees[(trees > 0).mean(axis=1) <= (budget or 1)]
    found = np.zeros(100, int)
    for path, arm in best_tree(bins, rewards, np.full(100, 0.01), 2, 1e-9, budget):
        found[np.all([(bins[j] <= cut) == left for j, cut, left in path], axis=0)] = arm
    rows = np.arange(100)
    assert rewards[found, rows].sum() == pytest.approx(rewards[allowed, rows].sum(axis=1).max())


@pytest.mark.parametrize(
    ("objective", "tau", "value"),
    [
        ("mean", 0.5, np.mean),
        ("quantile", 0.6, lambda y: np.quantile(y, 0.6)),
        ("tail", 0.7, lambda y: y[y <= np.quantile(y, 0.7)].mean()),
    ],
)
@pytest.mark.parametrize("cost", [0, 0.4])
def test_the_rule_and_its_value_are_near_the_truth(objective, tau, value, cost):
    rule = fit(objective=objective, tau=tau, cost=cost)
    treated = rule.predict(FRESH)
    assert (treated == FRESH.helped).mean() > 0.95
    own = value((FRESH.y1 - cost).where(treated, FRESH.y0))
    assert_near(rule, own - np.array([0, value(FRESH.y0), value(FRESH.y1 - cost)]))
    assert "The rule beats" in str(rule.summary())


@pytest.mark.parametrize("objective", ["quantile", "tail"])
def test_minimising_mirrors_maximising(objective):
    options = {"objective": objective, "cost": 0.2, "learner": "linear"}
    high = fit(tau=0.6, **options)
    low = fit(DATA.assign(y=-DATA.y), tau=0.4, maximize=False, **options)
    assert (low.predict(FRESH) == high.predict(FRESH)).mean() > 0.98
    assert_near(high, -low.params.to_numpy())
    assert "The rule beats" in str(low.summary())


def test_blanket_policies_are_the_unconditional_arms(rule):
    means = HQTE.from_formula(FORMULA, DATA).fit_unconditional().average_effect()
    test = rule.t_test([0, 1, -1])
    assert test.effect == pytest.approx(means.effect)
    assert test.sd == pytest.approx(means.sd)


def test_a_cost_above_every_gain_treats_nobody_and_claims_nothing():
    rule = fit(cost=5)
    assert rule.leaves.condition.tolist() == ["everyone"]
    assert not rule.predict(DATA).any()
    assert rule.conf_int().loc["rule - none"].to_numpy().tolist() == [[0, 0]]
    assert "No gain is shown" in str(rule.summary())
    assert {row[2] for row in rule.summary().tables[-1].data[1:]} == {"0"}  # against itself


@pytest.mark.parametrize("budget", [0.03, 0.1])
def test_a_budget_is_kept_and_used(budget):
    weights = 1 + (DATA.age > 60)
    rule = fit(roles={"weights": weights}, budget=budget)
    treated = rule.predict(DATA)
    assert 0.7 * budget < np.average(treated, weights=weights) <= budget
    assert rule.share_treated == pytest.approx(np.average(treated, weights=weights))
    assert DATA.helped[treated].mean() > 0.9
    at_random = budget * np.average(DATA.y1 - DATA.y0, weights=weights)
    assert rule.t_test([0, 1, -1]).effect == pytest.approx(at_random, abs=0.15 * budget)


def test_no_rows_outcome_chooses_its_own_arm(monkeypatch, rule):
    seen = []
    measure = rule_fit._measure
    monkeypatch.setattr(rule_fit, "_measure", lambda *a: seen.append(a[-2]) or measure(*a))
    first = split_rows(rule._run.sample, 3, folds_generator(rule._run.settings)) == 0
    fit()
    fit(DATA.assign(y=DATA.y + first * 9 * (DATA.treat - 0.5) * (DATA.age < 40)))
    np.testing.assert_array_equal(seen[0][first], seen[1][first])
    assert (seen[0] != seen[1]).any()


def test_the_printed_conditions_are_the_rule(rule):
    for leaf in rule.leaves.itertuples():
        rows = DATA.query(leaf.condition)
        assert (rule.predict(rows) == leaf.arm).all()
        assert len(rows) / len(DATA) == pytest.approx(leaf.share)
    assert set(fit(variables="age", depth=1).leaves.condition.str[:3]) == {"age"}


def test_new_rows_need_only_the_rules_variables(rule):
    assert rule.predict({"age": 70, "region": "east"}).tolist() == [True]
    rows = pd.DataFrame({"age": [70, None, 30], "region": ["south", "east", "east"]}, list("abc"))
    expected = pd.Series([True, None, False], rows.index, "boolean", "treat")
    pd.testing.assert_series_equal(rule.predict(rows), expected)
    with pytest.raises(ValueError, match="'East', which the rule has not seen"):
        rule.predict({"age": 70, "region": "East"})
    with pytest.raises(ValueError, match="lacks 'region'"):
        rule.predict(DATA[["age"]])


def test_a_model_of_arrays_predicts_from_a_matrix():
    exog = np.column_stack([np.ones(len(DATA)), DATA.age, DATA.region.isin(["east", "south"])])
    rule = HQTE(DATA.y, exog, DATA.treat).fit_rule(objective="mean", folds=2)
    assert (rule.predict(exog) == DATA.helped).mean() > 0.97


def test_a_date_is_split_as_a_date():
    data = DATA.assign(born=pd.Timestamp("2020-01-01") - pd.to_timedelta(365 * DATA.age, unit="D"))
    rule = fit(data, "y ~ I(born.dt.year) + region | treat")
    assert rule.leaves.condition.str.contains("born <= 19").any()
    assert (rule.predict(data) == data.helped).mean() > 0.97


def test_censoring_is_allowed_for():
    end = np.random.default_rng(2).uniform(0, 8, len(DATA))
    data = DATA.assign(y=np.minimum(DATA.y, end), seen=end >= DATA.y)
    rule = fit(data, roles={"event": "seen"}, objective="quantile", tau=0.6)
    policies = [FRESH.y1.where(rule.predict(FRESH), FRESH.y0), FRESH.y0, FRESH.y1]
    own, *blankets = np.quantile(policies, 0.6, axis=1)
    assert_near(rule, own - np.array([0, *blankets]))
    assert rule.tvalues.min() > 2
    with pytest.raises(EstimationError, match="Censoring hides the outcome's mean"):
        fit(data.assign(y=data.y.clip(upper=3)), roles={"upper": 3})


def test_the_bootstrap_and_a_declared_trial_agree_with_the_formula(rule):
    drawn = fit(cov_type="bootstrap", cov_kwds={"reps": 40}, learner="linear")
    declared = fit(roles={"blocks": DATA.index // 50})
    for other in (drawn, declared):
        assert_near(other, rule.params)
        np.testing.assert_allclose(other.bse, rule.bse, rtol=0.35)


def test_a_quantile_on_a_mass_point_claims_nothing():
    with pytest.warns(HQTEWarning, match="objective='tail'"):
        rule = fit(DATA.assign(y=DATA.y.round()), objective="quantile")
    assert rule.bse.isna().all()
    assert "A gain cannot be tested" in str(rule.summary())


@pytest.mark.filterwarnings("ignore::hqte.exceptions.HQTEWarning")
def test_a_file_without_data_predicts_and_names_no_rare_category(tmp_path):
    data = DATA.assign(region=DATA.region.mask(DATA.index < 2, "Atlantis"))
    rule = fit(data)
    rule.save(tmp_path / "rule", remove_data=True)
    loaded = RuleResults.load(tmp_path / "rule")
    pd.testing.assert_series_equal(loaded.predict(data), rule.predict(data))
    pd.testing.assert_frame_equal(loaded.summary_frame(), rule.summary_frame())
    with zipfile.ZipFile(tmp_path / "rule") as archive:
        contents = [archive.read(name) for name in archive.namelist()]
    assert not any(b"Atlantis" in each for each in contents)
    assert sum(map(len, contents)) < 8 * 3 * len(data)
    with pytest.warns(HQTEWarning, match="Eest"):
        loaded.predict(DATA.replace("east", "Eest"))


@pytest.mark.parametrize("as_dummies", [False, True])
def test_a_file_without_data_names_no_cluster(as_dummies, tmp_path):
    rng = np.random.default_rng(0)
    schools = np.repeat(["Alder", "Birch", "Cedar", "Dogwood", "Elm", "Fir"], 60)
    data = pd.DataFrame({"school": schools, "t": rng.integers(2, size=360)})
    data["y"] = data.t * np.where(schools == "Cedar", 6, -3) + rng.normal(size=360)
    data = pd.get_dummies(data, dtype=int) if as_dummies else data
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": schools}}
    with warnings.catch_warnings(action="ignore"):  # of few clusters
        rule = HQTE.from_formula("y ~ . | t", data).fit_rule(depth=1, folds=2, **clustered)
    assert "Cedar" in rule.leaves.condition[0]
    rule.save(tmp_path / "rule", remove_data=True)
    with zipfile.ZipFile(tmp_path / "rule") as file:
        assert not any(b"Cedar" in file.read(name) for name in file.namelist())
    loaded = RuleResults.load(tmp_path / "rule")
    assert loaded.leaves.share.equals(rule.leaves.share)
    with pytest.raises(ValueError, match="does not name clusters"):
        loaded.predict(data)


def test_a_rule_has_no_arms_to_test(rule):
    with pytest.raises(ValueError, match="policies, not arms"):
        rule.uniform_test("equal arms")


def test_the_plot_has_three_curves(rule):
    figure = rule.plot()
    assert [text.get_text() for text in figure.legends[0].get_texts()][:3] == [
        "rule",
        "none",
        "all",
    ]
    plt.close(figure)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"objective": "median"}, "objective"),
        ({"tau": 0.2}, "has no level"),
        ({"objective": "tail", "tau": [0.2, 0.4]}, "one level"),
        ({"budget": 30}, "at most 1"),
        ({"depth": 9}, "depth"),
        ({"folds": 5000}, "more than the"),
        ({"variables": "agee"}, "no covariate"),
        ({"formula": "y ~ 1 | treat"}, "needs a variable"),
        ({"roles": {"instrument": DATA.treat ^ (DATA.index % 9 == 0)}}, "instrument"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        fit(**options)


def test_several_arms_each_get_their_own_leaf_and_contrast():
    arm = np.random.default_rng(3).choice(["none", "pill", "surgery"], len(DATA))
    effects = {"pill": np.where(DATA.age < 40, 1, -1), "surgery": np.where(DATA.age > 59, 1, -1)}
    y = DATA.y0 + sum((arm == name) * effect for name, effect in effects.items())
    rule = fit(DATA.assign(y=y, treat=arm), roles={"control": "none"})
    assert rule.param_names == ["rule", "rule - none", "rule - pill", "rule - surgery"]
    best = np.select([FRESH.age < 40, FRESH.age > 59], ["pill", "surgery"], "none")
    assert (rule.predict(FRESH) == best).mean() > 0.95
    assert_near(rule, [FRESH.y0.mean() + 2 / 3, 2 / 3, 1, 1])
    assert "The rule beats each" in str(rule.summary())
    assert rule.table().as_text()


@pytest.mark.filterwarnings("ignore::hqte.exceptions.MissingValueWarning")
def test_gaps_that_were_adjusted_for_are_filled_in_new_rows_too():
    data = DATA.assign(age=DATA.age.mask(DATA.index % 20 == 0), y=DATA.y.mask(DATA.index % 7 == 0))
    rule = fit(data, roles={"missing": "adjust"})
    assert rule.predict(data).mean() == pytest.approx(rule.share_treated)
    assert_near(rule, FRESH.y0.mean() * np.array([1, 0, 0]) + [0.5, 0.5, 0.75])
    assert re.search(r"\(age [^)]* or missing\)", str(rule.summary()))


def tied(outcome):
    """A trial whose outcome is a function of the frame, a uniform and an exponential number."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=2000), "z": rng.normal(size=2000)})
    data["t"] = rng.integers(2, size=2000)
    y = outcome(data, rng.random(2000), rng.exponential(size=2000))
    return HQTE.from_formula("y ~ x + z | t", data.assign(y=y))


@pytest.mark.filterwarnings("ignore::hqte.exceptions.HQTEWarning")
@pytest.mark.parametrize(
    ("outcome", "maximize"),
    [
        (lambda d, u, e: 1 * (u < 0.2 + 0.5 * d.t), True),
        (lambda d, u, e: e * (u > np.where(d.t, 0.7, 0.2)), False),
        (lambda d, u, e: np.where(u > 0.9, 5, np.where(u < 0.7 - 0.5 * d.t, 1, 3)), True),
    ],
)
def test_all_are_treated_if_that_takes_the_median_to_a_better_value(outcome, maximize):
    assert tied(outcome).fit_rule(maximize=maximize, folds=2).share_treated == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::hqte.exceptions.HQTEWarning")
@pytest.mark.parametrize("sign", [1, -1])
def test_a_tail_that_is_all_zero_under_both_blankets_is_lifted(sign):
    model = tied(lambda d, u, e: sign * (1 + e) * (u > np.where((d.x > 0) == d.t, 0.05, 0.65)))
    rule = model.fit_rule(0.5 - sign / 4, objective="tail", maximize=sign > 0, folds=2)
    assert sign * rule.params.iloc[0] == pytest.approx(0.89, abs=0.25)
    assert rule.predict(pd.DataFrame({"x": [-1, 1], "z": 0})).tolist() == [False, True]


def test_labels_that_look_like_numbers_stay_text():
    arms = np.resize(["00", "01", "10"], len(DATA))
    data = DATA.assign(treat=arms, y=DATA.y + 5 * (arms == "01"))
    assert set(fit(data, roles={"control": "00"}, folds=2).predict(data)) == {"01"}
