"""The screen: against statsmodels, known laws and known modifiers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from who.trials import FORMULA, TAU, fitted, frame

from hqte import HQTE, HQTEResults, ModifierResults
from hqte._data.sample import Sample
from hqte._estimands.heterogeneity.slopes import Slopes, standardised
from hqte._inference.multiplicity import Multipliers
from hqte._matrix import Dense


def named(screen):
    table = screen.summary_frame()
    return set(table.index[table["adjusted pvalue"] < 0.01])


def test_marginal_names_the_modifiers_and_their_correlates_and_partial_only_the_modifiers():
    marginal, partial = fitted().modifiers(), fitted().modifiers(kind="partial")
    assert sorted(marginal.summary_frame().index) == ["a", "b", "noise", "region", "twin"]
    assert named(marginal) == {"a", "twin", "region"}
    assert named(partial) == {"a", "region"}
    truths = [
        (marginal, "twin", 1.6),
        (partial, "twin", 0),
        (partial, "a", 2),
        (partial, "region[west]", 1.5),
    ]
    for screen, variable, truth in truths:
        slopes = screen.slopes.loc[variable]
        assert (abs(slopes["coef"] - truth) < 3 * slopes["std err"]).all()
        assert (slopes["std err"] < 0.3).all()
    assert named(fitted().modifiers(["twin", "noise"], kind="partial")) == {"twin"}


def test_partial_holds_the_neighbours_fixed_among_more_columns_than_rows():
    rng = np.random.default_rng(1)
    x, d = rng.normal(size=(400, 450)), rng.random(400) < 0.5
    x[:, 1] = 0.8 * x[:, 0] + 0.6 * x[:, 1]
    results = HQTE(2 * d * x[:, 0] + rng.normal(size=400), sm.add_constant(x), d).fit()
    assert named(results.modifiers()) == {"x1", "x2"}
    assert named(results.modifiers(kind="partial")) == {"x1"}


def test_a_spline_shows_a_modifier_without_a_slope():
    data = frame(strength=0).eval("y = y + d * b**2")
    assert named(HQTE.from_formula(FORMULA, data).fit().modifiers()) == {"b"}


def test_correction_recovers_a_slope_that_the_pilot_lacks():
    data = frame(4000, strength=0).eval("y = y + 0.3 * d * a")
    results = HQTE.from_formula("y ~ a + b | d", data).fit(learner="linear", lam=1e3, keep="b")
    assert not results.pilot_params.loc["a"].any()
    assert results.modifiers().slopes.loc[("a", 0.5), "coef"] == pytest.approx(0.3, abs=0.09)


@pytest.mark.parametrize("clustered", [False, True])
def test_slopes_and_errors_are_those_of_weighted_least_squares(clustered):
    rng, n = np.random.default_rng(2), 6000
    groups, weights = np.arange(n) // 6, rng.uniform(0.5, 2, n)
    x = rng.normal(size=n // 6)[groups] + rng.normal(size=n)
    y = 0.05 * x + (1 + abs(x)) * (rng.normal(size=n // 6)[groups] + rng.normal(size=n))
    sample = Sample(y, Dense(x[:, None]), x > 0, ("x",), weights, groups if clustered else None)
    (columns, x_unit), (values, y_unit) = (standardised(v[None], weights) for v in (x, y))
    ours, unit = Slopes(sample, columns, values), (y_unit / x_unit).item()
    options = (
        {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
        if clustered
        else {"cov_type": "HC2"}
    )
    theirs = sm.WLS(y, sm.add_constant(x), weights).fit(**options)
    assert ours.value.item() * unit == pytest.approx(theirs.params[1])
    assert ours.std_errors()[0].item() * unit == pytest.approx(theirs.bse[1], rel=0.01)
    assert ours.statistic.item() == pytest.approx(theirs.tvalues[1], rel=0.01)


@pytest.mark.parametrize(("copies", "independent"), [(1, 40), (10, 4)])
def test_max_t_counts_independent_statistics_as_sidak_does(copies, independent):
    scores = np.repeat(np.eye(200)[:, :independent], copies, axis=1)[None]
    multipliers = Multipliers(np.arange(200), 40, seed=0)
    multipliers.add(np.arange(40), np.full((40, 1), 2.3), scores)
    single, tests = 2 * stats.norm.sf(2.3), multipliers.tests()
    np.testing.assert_allclose(tests.pvalue, single)
    np.testing.assert_allclose(tests.max_t, 1 - (1 - single) ** independent, atol=0.015)


def test_adjustments():
    raw, fdr = (fitted().modifiers(adjust=adjust).summary_frame() for adjust in (None, "fdr"))
    np.testing.assert_array_equal(raw["adjusted pvalue"], raw["pvalue"])
    np.testing.assert_allclose(fdr["adjusted pvalue"], stats.false_discovery_control(raw["pvalue"]))


def test_units_change_the_slopes_alone():
    data = frame().eval("a = 1e6 + 1000 * a").eval("y = y / 50")
    other, ours = HQTE.from_formula(FORMULA, data).fit(TAU).modifiers(), fitted().modifiers()
    np.testing.assert_allclose(
        other.summary_frame()["statistic"], ours.summary_frame()["statistic"], rtol=1e-3
    )
    np.testing.assert_allclose(
        other.slopes.loc["a", "coef"] * 5e4, ours.slopes.loc["a", "coef"], rtol=1e-3
    )


def test_copies_of_rows_in_one_cluster_add_no_evidence():
    data = frame(400).assign(person=range(400))
    once = HQTE.from_formula("y ~ a + b | d", data).fit().modifiers().slopes["std err"]
    model = HQTE.from_formula("y ~ a + b | d", data.iloc[np.repeat(range(400), 4)].reset_index())
    copied = model.fit(cov_type="cluster", cov_kwds={"groups": "person"}).modifiers()
    np.testing.assert_allclose(copied.slopes["std err"], once, rtol=0.2)


def test_bootstrap_refits_for_the_slopes_errors():
    model = HQTE.from_formula("y ~ a + b | d", frame(400, strength=0))
    analytic = model.fit(learner="linear").modifiers().slopes
    drawn = (
        model.fit(learner="linear", cov_type="bootstrap", cov_kwds={"reps": 40}).modifiers().slopes
    )
    np.testing.assert_array_equal(drawn["coef"], analytic["coef"])
    assert not np.allclose(drawn["std err"], analytic["std err"], rtol=1e-3)
    np.testing.assert_allclose(drawn["std err"], analytic["std err"], rtol=0.4)


def test_a_variable_that_the_others_determine_has_no_partial_test():
    results = HQTE.from_formula(
        "y ~ a + b + total + noise | d", frame().eval("total = a + b")
    ).fit()
    screen = results.modifiers(kind="partial", adjust="fdr")
    assert screen.summary_frame().dropna().index.tolist() == ["noise"]
    assert "has no test" in screen.summary().as_text()


def test_plot_and_files(tmp_path):
    screen = fitted().modifiers()
    ticks = screen.plot(top=4).axes[0].get_yticklabels()
    assert [tick.get_text() for tick in ticks[:3]] == ["a", "twin", "region[west]"]
    assert [tick.get_fontweight() for tick in ticks[2:]] == ["bold", "normal"]
    screen.save(tmp_path / "screen")
    fitted().save(tmp_path / "fit")
    for again in (
        ModifierResults.load(tmp_path / "screen"),
        HQTEResults.load(tmp_path / "fit").modifiers(),
    ):
        assert again.summary().as_text() == screen.summary().as_text()
        np.testing.assert_allclose(again.slopes, screen.slopes, atol=1e-9)
    with pytest.raises(ValueError, match="'conditional' results"):
        ModifierResults.load(tmp_path / "fit")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": ["regin"]}, "Did you mean 'region'"),
        ({"variables": "school"}, "Add it to the formula"),
        ({"variables": []}, "is empty"),
        ({"kind": "joint"}, "kind"),
        ({"adjust": "holm"}, "adjust"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fitted().modifiers(**options)


@pytest.mark.parametrize("method", ["modifiers", "predict"])
def test_refusals(method, tmp_path):
    article = HQTE.from_formula("y ~ a + b | d", frame(300)).fit(method="oracle", support=[0, 1, 2])
    fitted().save(tmp_path / "fit", remove_data=True)
    bare = HQTEResults.load(tmp_path / "fit")
    for results, cause in [(article, "'oracle'"), (fitted().arm(0), "arm"), (bare, "remove_data")]:
        with pytest.raises(ValueError, match=f"{method}.*{cause}"):
            getattr(results, method)()


def test_no_slope_is_surer_than_the_model_and_the_rows_leverage_allow():
    rng, n = np.random.default_rng(0), 400
    x, d = np.column_stack([np.ones(n), rng.lognormal(size=(n, 3))]), np.arange(n) % 2 == 0
    results = HQTE(rng.normal(size=n), x, d).fit(0.25, learner="linear")
    density, leverage = results.densities.to_numpy(), np.empty(n)
    chance = results._run.estimator.method.nuisances.treatment.propensities[
        d.astype(int), np.arange(n)
    ]
    for rows in (d, ~d):
        leverage[rows] = np.diag((x * density)[rows] @ np.linalg.pinv((x * density)[rows]))
    errors = np.sqrt(0.25 * 0.75) / (chance * density[:, 0] * (1 - leverage))
    squares = (x[:, 1:] - x[:, 1:].mean(axis=0)) ** 2
    df = squares.sum(axis=0) ** 2 / np.sum(squares**2, axis=0) - 1
    expected = np.sqrt(errors**2 @ squares) / squares.sum(axis=0)
    slopes = results.modifiers().slopes
    assert (slopes["std err"] / expected).min() == pytest.approx(1)
    np.testing.assert_allclose(slopes["P>|z|"], 2 * stats.t(df).sf(slopes["z"].abs()))


@pytest.mark.filterwarnings("ignore::hqte.exceptions.HQTEWarning")
def test_a_factor_that_is_read_in_pieces_gives_the_same_screen(monkeypatch):
    rng = np.random.default_rng(32)
    data = pd.DataFrame({"g": np.arange(900) // 2 % 70, "t": np.arange(900) % 2})
    data["x"] = rng.normal(size=900)
    data["y"] = data.t * (data.g == 40) * 3 + rng.normal(size=900)
    results = HQTE.from_formula("y ~ C(g) + x | t", data).fit()
    monkeypatch.setattr("hqte._estimands.heterogeneity.modifiers._BLOCK_ENTRIES", 1)
    in_pieces = results.modifiers()
    monkeypatch.setattr("hqte._data.profiles.features._MANY_LEVELS", 1000)
    whole = results.modifiers()
    pd.testing.assert_frame_equal(in_pieces.slopes, whole.slopes)
    pd.testing.assert_frame_equal(in_pieces.summary_frame(), whole.summary_frame())
