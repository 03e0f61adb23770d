"""Where the data hold no answer there is NaN or an error, and the way out gives one."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.api import Logit, add_constant

from benchmarks.no_answer_cases import absent_category, pattern, plain
from hqte import HQTE, Profile
from hqte.exceptions import BalanceWarning, DensityWarning, EstimationError, HQTEWarning

N = 1000
METHODS = ["fit", "fit_unconditional"]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data(rng):
    return plain(rng)


@pytest.fixture
def apart(data, rng):
    """Half of the treated are in a category that no control has, and that adds 3."""
    inside = (data.t == 1) & (rng.random(N) < 0.5)
    return data.assign(g=np.where(inside, "c", rng.choice(["a", "b"], N)), y=data.y + 3 * inside)


def assert_near_one(results):
    assert (np.abs(results.params - 1) < 3 * results.bse).all()


def rest_of(caught, data):
    """The mask that a warning spells out."""
    return eval(re.search(r"rest = (.*?\)) \(", str(caught[0].message))[1], {"data": data})


@pytest.mark.parametrize("method", METHODS)
def test_rows_without_a_counterpart_are_named_with_a_call_that_works(apart, method):
    model = HQTE.from_formula("y ~ x + g | t", apart)
    with pytest.warns(BalanceWarning, match="control arm: those where g is 'c'") as caught:
        results = getattr(model, method)()
    assert results.summary_frame().isna().all(axis=None)
    assert results.arm(1).params.notna().all()
    rest = rest_of(caught, apart)
    assert_near_one(model.fit(z=Profile.mean(where=rest)))
    assert_near_one(model.fit_unconditional(population=rest))


def test_all_that_follows_from_a_blank_is_blank(apart):
    model = HQTE.from_formula("y ~ x + g | t", apart)
    with warnings.catch_warnings(action="ignore", category=BalanceWarning):
        results = model.fit_unconditional()
        assert results.average_effect().summary_frame().isna().all(axis=None)
        assert results.average_effect(horizon=2).summary_frame().isna().all(axis=None)
        assert results.distribution([0, 1]).params.isna().all()
        for each in (results, model.fit()):
            assert each.conf_band().isna().all(axis=None)
            assert each.sensitivity().bounds.isna().all(axis=None)
            assert each.sensitivity().breakdown.isna().all()


def test_the_other_cells_keep_their_numbers_bands_and_tests(apart):
    model = HQTE.from_formula("y ~ x + g | t", apart)
    with pytest.warns(BalanceWarning, match="profile 'g=c'"):
        results = model.fit([0.25, 0.75], Profile.mean(by="g"))
    assert results.params.isna().tolist() == [False] * 4 + [True] * 2
    alone = model.fit([0.25, 0.75], Profile.mean(where=apart.g == "a"))
    np.testing.assert_allclose(results.conf_band().iloc[:2], alone.conf_band(), atol=0.02)
    assert results.uniform_test().pvalue.isna().tolist() == [False, False, True]


def test_a_few_rows_without_a_counterpart_blank_nothing(rng):
    for ask, _ in absent_category(rng, 0.01).values():
        assert_near_one(ask())


SEPARATIONS = {
    "apart": lambda t, rng: 3 * t + rng.random(N),
    "a cut": lambda t, rng: (2 * t - 1) * np.abs(rng.normal(size=N)),
    "a narrow arm": lambda t, rng: rng.normal(size=N) * np.where(t, 0.02, 1),
    "a hole": lambda t, rng: (t + rng.random(N)) * rng.choice([-1, 1], N),
    "half apart": lambda t, rng: 0.6 * t + rng.random(N),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("separation", SEPARATIONS.values(), ids=SEPARATIONS)
def test_a_column_that_parts_the_arms_leaves_no_answer(data, rng, separation, method):
    model = HQTE.from_formula("y ~ x + w | t", data.assign(w=separation(data.t, rng)))
    with pytest.warns(HQTEWarning) as caught:
        assert getattr(model, method)().params.isna().all()
    assert any(re.search(r"no counterpart[^.]*\bw\b", str(each.message)) for each in caught)


def test_the_common_range_of_a_column_is_spelled_out(data, rng):
    data["w"] = 0.6 * data.t + rng.random(N)
    model = HQTE.from_formula("y ~ x + w | t", data)
    with pytest.warns(BalanceWarning) as caught:
        model.fit()
    assert_near_one(model.fit_unconditional(population=rest_of(caught, data)))


@pytest.mark.parametrize("method", METHODS)
def test_what_a_random_assignment_leaves_unmatched_is_quiet(data, rng, method):
    data = data.assign(t=rng.permutation(N) < 25, pair=np.arange(N) // 4, w=rng.lognormal(0, 1, N))
    results = getattr(HQTE.from_formula("y ~ x + w + C(pair) | t", data), method)(0.5)
    assert results.params.notna().all()


def test_one_of_many_firms_may_lack_an_arm_but_not_a_third(data, rng):
    firm = np.arange(N) // 25
    data = data.assign(firm=firm, t=rng.random(N) < np.linspace(0.05, 1, 40)[firm])
    assert HQTE.from_formula("y ~ x + C(firm) | t", data).fit().params.notna().all()
    data["t"] = (firm < 12) | (rng.random(N) < 0.5)
    with pytest.warns(BalanceWarning, match="those where firm is 0 or 1 or 2"):
        assert HQTE.from_formula("y ~ x + C(firm) | t", data).fit().params.isna().all()


@pytest.mark.parametrize("method", METHODS)
def test_a_level_beyond_the_rows_is_nan(data, method):
    with pytest.warns(DensityWarning, match="tail beyond tau = 0.999"):
        results = getattr(HQTE.from_formula("y ~ x | t", data), method)([0.5, 0.999])
    assert results.conf_int().isna().all(axis=1).tolist() == [False, True]


@pytest.mark.parametrize("seed", range(5))
def test_an_exact_line_is_not_searched_for_terms(seed):
    rng = np.random.default_rng([7, seed])
    data = plain(rng).assign(w=rng.normal(size=N)).eval("y = 2 * x + w + t")
    with pytest.warns(HQTEWarning) as caught:
        assert HQTE.from_formula("y ~ x + w | t", data).fit().params.isna().all()
    assert any("determine the outcome" in str(each.message) for each in caught)


def test_a_pattern_that_both_models_miss_is_nan(rng):
    for ask, _ in pattern(rng, 2).values():
        with pytest.warns(HQTEWarning, match="miss a pattern in [ab], [ab]"):
            assert ask().params.isna().all()


def test_a_pattern_in_the_outcome_alone_is_harmless(rng):
    data = pd.DataFrame(rng.uniform(-1, 1, (N, 2)), columns=["a", "b"]).assign(t=np.arange(N) % 2)
    board = np.sin(2 * np.pi * data.a) * np.sin(2 * np.pi * data.b)
    data["y"] = 2 * data.a**2 + 2 * board + data.t + rng.normal(size=N)
    assert_near_one(HQTE.from_formula("y ~ a + b | t", data).fit())


@pytest.mark.parametrize("method", METHODS)
def test_repeated_rows_are_refused_without_clusters(data, method):
    repeated = data.loc[data.index[:250].repeat(4)].reset_index(names="person")
    fit = getattr(HQTE.from_formula("y ~ x | t", repeated), method)
    with pytest.raises(EstimationError, match=r"750 of the 1,000 rows repeat.*cov_type='cluster'"):
        fit()
    assert_near_one(fit(cov_type="cluster", cov_kwds={"groups": "person"}))


def test_rows_that_are_alike_by_chance_are_no_copies(data):
    coarse = data.assign(x=data.x.round(), y=data.y.round())
    assert HQTE.from_formula("y ~ x | t", coarse).fit().params.notna().all()


@pytest.mark.parametrize("method", METHODS)
def test_a_collinear_column_in_keep_is_said(data, method):
    model = HQTE.from_formula("y ~ x + twice | t", data.assign(twice=2 * data.x))
    with pytest.warns(HQTEWarning, match="in keep determine twice"):
        assert_near_one(getattr(model, method)(keep=["x", "twice"]))


def test_an_unselected_variable_has_its_own_benchmark(data, rng):
    data[[f"w{j}" for j in range(60)]] = rng.normal(size=(N, 60))
    sensitivity = HQTE.from_formula("y ~ . | t", data).fit().sensitivity()
    with_it, without = (
        Logit(data.t, add_constant(data[names])).fit(disp=0).fittedvalues
        for names in (["x", "w0"], ["x"])
    )
    expected = np.median(np.abs(with_it - without))
    assert np.log(sensitivity.benchmark("w0").iloc[0, 0]) == pytest.approx(expected, rel=0.5)


def test_modifiers_leave_out_the_rows_that_a_ceiling_hides(data):
    """Their effects are the pilot's, whose error would pass for a slope."""
    data["y"] = data.y.clip(upper=2.0)
    results = HQTE.from_formula("y ~ x | t", data, upper=2.0).fit()
    hidden = np.mean(2 * data.x + 1 > 2)
    share = re.search(r"leave\s+out\s+(\d+)%", str(results.modifiers().summary()))[1]
    assert int(share) / 100 == pytest.approx(hidden, abs=0.04)


def test_a_design_vector_of_a_curved_outcome_is_the_linear_projection(data):
    effect = 1 + data.x**2 + data.x
    data["y"] += data.x**2 + data.t * (effect - 1)
    slope, intercept = np.polyfit(data.x, effect, 1)
    results = HQTE.from_formula("y ~ x | t", data).fit(z=np.array([[0, 1], [1, 0.5]]))
    assert (np.abs(results.params - [slope, intercept + slope / 2]) < 3 * results.bse).all()
    assert (results.bse < 0.2).all()
    assert "least-squares projection" in " ".join(results.summary().extra_txt.split())


@pytest.mark.filterwarnings("ignore:The variance has only")
@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}])
def test_a_panel_whose_units_are_never_treated_has_no_counterpart_in_any_year(rng, options):
    unit, year = np.divmod(np.arange(2000), 10)
    data = pd.DataFrame({"unit": unit, "year": year, "t": (unit % 2 == 1) & (year >= 5)})
    data["y"] = 2 * (unit % 2) + 0.4 * year + data.t + rng.normal(size=2000)
    model = HQTE.from_formula("y ~ C(unit) + C(year) | t", data)
    with pytest.warns(BalanceWarning, match="treated arm: those where unit is 0 or 2"):
        assert model.fit_unconditional(population=year >= 5, **options).params.isna().all()


def test_counterparts_outside_a_group_do_not_serve_it(data, rng):
    """Each category has both arms, but not among the late rows."""
    late = np.arange(N) % 2 == 1
    data["g"] = np.where(late & (data.t == 1) & (rng.random(N) < 0.5), "c", "a")
    data.loc[~late & (rng.random(N) < 0.5), "g"] = "c"
    model = HQTE.from_formula("y ~ x + g | t", data)
    with pytest.warns(BalanceWarning, match="control arm: those where g is 'c'"):
        results = model.fit_unconditional(by=late)
    assert results.params.isna().tolist() == [False, True]


@pytest.mark.parametrize("method", METHODS)
def test_a_row_that_may_be_the_quantile_by_itself_leaves_none(data, method):
    weights = np.r_[400, np.ones(N - 1)]
    with pytest.warns(HQTEWarning):
        results = getattr(HQTE.from_formula("y ~ x | t", data, weights=weights), method)()
    assert results.params.isna().all()


def test_a_cut_that_a_linear_propensity_misses_still_leaves_no_answer(data, rng):
    data["w"] = rng.normal(size=N) + 3 * (np.arange(N) < 200)
    data.loc[data.w > 1.5, "t"] = 0
    with pytest.warns(BalanceWarning, match="those where w is outside"):
        results = HQTE.from_formula("y ~ x + w | t", data).fit(learner="linear")
    assert results.params.isna().all()


def test_a_person_may_be_extreme_in_a_column_that_does_not_matter(rng):
    x = pd.DataFrame(rng.normal(size=(600, 60))).add_prefix("x")
    treated = rng.random(600) < 0.5
    model = HQTE(x.x50 + treated + rng.normal(size=600), x.assign(constant=1.0), treated)
    person = x.iloc[0].to_dict()
    assert_near_one(model.fit(z=Profile.at(person | {"x7": 4.0})))
    with pytest.warns(BalanceWarning, match="x50 is outside"):
        assert model.fit(z=Profile.at(person | {"x50": 5.0})).params.isna().all()


def test_a_bend_that_one_arm_cannot_fit_counts_in_its_error():
    """The hinge lies where there are a few controls, so only the treated arm can fit it."""
    t_values = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        data = plain(rng, slope=2.5)
        data["y"] += 2 * np.maximum(data.x - 1, 0)
        with warnings.catch_warnings(action="ignore", category=BalanceWarning):
            results = HQTE.from_formula("y ~ x | t", data).fit()
        if results.diagnostics["n_selected"].nunique() > 1:
            t_values.append((results.params.item() - 1) / results.bse.item())
    assert np.count_nonzero(~np.isnan(t_values)) >= 5
    assert np.sqrt(np.nanmean(np.square(t_values))) < 1.1


def test_a_slope_allows_for_what_a_faint_square_would_change(data):
    data["y"] += 0.02 * data.x**2
    model = HQTE.from_formula("y ~ x | t", data)
    default, linear = (model.fit(z=Profile.coef("x"), learner=each) for each in ("auto", "linear"))
    assert default.params.equals(linear.params)

    def by_least_squares(rows):
        square = np.polyfit(rows.x, rows.y, 2)[0]
        return square * (np.polyfit(rows.x, rows.x**2, 1)[0] - np.polyfit(data.x, data.x**2, 1)[0])

    change = by_least_squares(data[data.t == 1]) - by_least_squares(data[data.t == 0])
    allowance = np.sqrt(default.bse.item() ** 2 - linear.bse.item() ** 2)
    assert allowance == pytest.approx(abs(change), rel=0.25)
