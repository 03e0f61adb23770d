"""Several arms and outcomes in one model, against known truth, single fits and simulation."""

import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.linear_model import LogisticRegression, Ridge
from statsmodels.stats.multitest import multipletests

from hqte import HQTE, HQTEResults, Profile, QTEResults
from hqte.exceptions import EstimationError

pytestmark = pytest.mark.filterwarnings("ignore::hqte.exceptions.MissingValueWarning")

TAU = [0.25, 0.5, 0.75]
SHIFTS = {"none": 0.0, "high": 1.0, "low": 0.4}
FITS = ["fit", "fit_unconditional"]
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}


def trial(n=900, seed=0, confounding=0.7):
    """Outcome a moves with the arm, and b does not. Their errors have a correlation of 0.8."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x1", "x2", "x3"])
    odds = confounding * np.outer(data.x1, [0, 1, -1])
    data["arm"] = np.array(list(SHIFTS))[(odds + rng.gumbel(size=(n, 3))).argmax(axis=1)]
    shared, own = rng.normal(size=(2, n))
    data["a"] = data.arm.map(SHIFTS) + data.x1 + shared
    data["b"] = 100 * (data.x1 + 0.8 * shared + 0.6 * own)
    data["count"] = rng.poisson(np.exp(0.3 * shared + 0.5 * data.arm.map(SHIFTS)))
    data["school"] = rng.integers(40, size=n)
    return data


def model(outcomes="a + b", data=None, **options):
    data = trial() if data is None else data
    return HQTE.from_formula(f"{outcomes} ~ x1 + x2 + x3 | arm", data, control="none", **options)


@pytest.fixture(scope="module", params=FITS)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def results(kind):
    return getattr(model(), kind)(TAU)


def test_three_arms_find_their_effects_in_spite_of_confounding(results):
    index = results.params.index
    assert index.names[:2] == ["outcome", "arm"]
    truth = [SHIFTS[arm] * (outcome == "a") for outcome, arm, *_ in index]
    assert (abs(results.params - truth) < 3 * results.bse).all()
    naive = trial().groupby("arm").a.median()
    assert naive["high"] - naive["low"] > SHIFTS["high"] - SHIFTS["low"] + 0.7


@pytest.mark.filterwarnings("ignore::hqte.exceptions.HQTEWarning")
def test_many_weak_confounders_of_three_arms_are_corrected_at_a_fair_price(kind):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(900, 300))
    index = x.sum(axis=1) / np.sqrt(300)
    arm = (np.outer(index, [0, 0.5, 1]) + rng.gumbel(size=(900, 3))).argmax(axis=1)
    y = index + rng.normal(size=900)
    results = getattr(HQTE(y, np.c_[np.ones(900), x], arm, control=0), kind)()
    assert np.median(y[arm == 2]) - np.median(y[arm == 0]) > 0.7
    assert (results.bse < 0.35).all()  # two such arms give about 0.2
    assert (results.tvalues.abs() < 2.5).all()


def test_an_outcome_has_the_numbers_of_its_own_model(results, kind):
    alone, selected = getattr(model("b"), kind)(TAU), results.select("b")
    assert selected.summary_frame().equals(alone.summary_frame())
    assert selected.conf_band(over="all").equals(alone.conf_band(over="all"))
    assert_allclose(results.summary_frame().loc["b"], alone.summary_frame(), rtol=1e-9)
    assert_allclose(results.cov_params().loc["b", "b"], alone.cov_params(), rtol=1e-7)
    assert results.conf_band().loc["b"].equals(alone.conf_band())


@pytest.mark.parametrize(
    ("missing", "gaps", "n_models"),
    [
        ("drop", [], 1),
        ("drop", ["x2"], 1),
        ("adjust", ["x2"], 1),
        ("drop", ["b"], 2),
        ("adjust", ["b"], 2),
    ],
)
def test_outcomes_in_the_same_rows_share_the_treatment_s_model(kind, missing, gaps, n_models):
    data = trial()
    data.loc[::9, gaps] = np.nan
    found = getattr(model("a + b + count", data, missing=missing), kind)()
    assert len({id(fit.run.treatment) for fit in found._fits}) == n_models
    for name in ("b", "count"):
        alone = getattr(model(name, data, missing=missing), kind)()
        assert found.select(name).summary_frame().equals(alone.summary_frame())


def test_a_learner_of_the_treatment_runs_once_and_serves_each_outcome_s_file(tmp_path):
    fitted = []

    class Counting(LogisticRegression):
        def fit(self, x, y):
            fitted.append(len(y))
            return super().fit(x, y)

    data = trial().query("arm != 'low'")
    learner = {"treatment": Counting(), "outcome": Ridge()}
    found = model(data=data).fit(learner=learner, rng=0)
    assert len(fitted) == 5  # one for each fold
    found.select("b").save(tmp_path / "b")
    loaded = HQTEResults.load(tmp_path / "b")
    subgroup = Profile.mean(where=(data.x1 > 0).to_numpy())
    alone = model("b", data).fit(z=subgroup, learner=learner, rng=0)
    assert_allclose(loaded.at(subgroup).params, alone.params)
    held = (each._run.settings.regressors.predictions for each in (loaded, alone))
    assert next(held).keys() == next(held).keys()


def test_contrasts_add_up(results):
    high, low = results.select(arm="high"), results.select(arm="low")
    gap = results.contrast("high", "low")
    assert gap.params.index.names[0] == "outcome"
    assert_allclose(gap.params, high.params - low.params, atol=1e-10)
    assert gap.params.equals(gap.arm(1).params - gap.arm(0).params)
    assert gap.arm(0).params.equals(results.arm(label="low").params)
    assert results.contrast("none", "low").params.equals(-low.params)
    assert results.arm(label="none").params.equals(results.arm(0).params)
    test = results.t_test("a:high[0.5] = a:low[0.5]")
    assert_allclose(test.sd, gap.select("a").bse.iloc[1])


def test_nothing_depends_on_the_order_of_arms_or_outcomes(results, kind):
    other = getattr(model("b + a", treated=["low", "high"]), kind)(TAU)
    assert other.params.index[0][:2] == ("b", "low")
    for ask in ("summary_frame", "adjusted_pvalues"):
        first, second = getattr(results, ask)(), getattr(other, ask)()
        assert_allclose(second.reindex(first.index), first, rtol=1e-4, atol=1e-6)
    band = results.conf_band(over="all")
    assert_allclose(other.conf_band(over="all").reindex(band.index), band, rtol=1e-3)


@pytest.mark.parametrize(
    "options", [{}, CLUSTERED, {"cov_type": "bootstrap", "cov_kwds": {"reps": 10}}]
)
@pytest.mark.filterwarnings("ignore::hqte.exceptions.HQTEWarning")
def test_outcomes_are_correlated_as_theory_says_on_the_rows_that_they_share(options):
    data = trial(3000, confounding=0).query("arm != 'low'")
    data.loc[data.index[::2], "b"] = np.nan
    fitted = model(data=data).fit(0.5, learner="linear", **options)
    # Two medians of normal errors have the correlation 2 asin(rho) / pi, and share half the rows.
    expected = 2 / np.pi * np.arcsin(0.8) * np.sqrt(0.5)
    found = fitted.cov_params().iloc[0, 1] / fitted.bse.prod()
    assert found == pytest.approx(expected, abs=0.25 if options == CLUSTERED else 0.08)
    assert fitted.select("b").nobs == data.b.count() < fitted.nobs


def test_the_step_down_is_that_of_a_normal_vector_with_the_same_covariance(results):
    z, raw = results.tvalues.abs().to_numpy(), results.pvalues
    correlation = results.cov_params() / np.outer(results.bse, results.bse)
    draws = np.abs(stats.multivariate_normal(cov=correlation).rvs(100_000, random_state=0))
    steps = np.array([np.mean(draws[:, z <= own].max(axis=1) >= own) for own in z])
    assert_allclose(results.adjusted_pvalues(), [steps[z >= own].max() for own in z], atol=0.015)
    for method, theirs in (("holm", "holm"), ("fdr", "fdr_bh")):
        assert_allclose(results.adjusted_pvalues(method), multipletests(raw, method=theirs)[1])
    width = results.conf_band(over="all").diff(axis=1)[1] / results.bse / 2
    assert_allclose(width, np.quantile(draws.max(axis=1), 0.95), atol=0.04)


def test_equal_arms_is_tukeys_test_in_a_balanced_trial():
    data = trial(1500, seed=4, confounding=0)
    results = model("b", data).fit(0.5, learner="linear")
    test = results.uniform_test("equal arms")
    pairs = [("high", "none"), ("low", "none"), ("high", "low")]
    largest = max(abs(results.contrast(*pair).tvalues.item()) for pair in pairs)
    assert test.statistic.item() == pytest.approx(largest)
    tukey = stats.studentized_range.sf(largest * np.sqrt(2), 3, 10_000)
    assert test.pvalue.item() == pytest.approx(tukey, abs=0.02)


def test_tests_have_a_row_for_each_curve_or_one_for_all(results):
    equal = results.uniform_test("equal arms").pvalue
    assert equal["a"].item() < 0.001 < 0.05 < equal["b"].item()
    each = results.uniform_test().summary_frame()
    assert (
        each.loc["a"].loc["low"].equals(results.select("a", "low").uniform_test().summary_frame())
    )
    assert results.uniform_test(over="all").statistic["all"] == pytest.approx(each.statistic.max())
    averages = results.integrate(average=True).summary_frame()
    assert_allclose(averages.loc["b"], results.select("b").integrate(average=True).summary_frame())


def test_a_band_over_a_count_and_a_continuous_outcome_holds_each_ones_own():
    results = model("a + count").fit_unconditional(TAU)
    assert results.bse["count"].isna().all()
    own, whole = results.conf_band(), results.conf_band(over="all")
    assert (whole[0] <= own[0]).all()
    critical = (whole.diff(axis=1)[1] / results.bse / 2)["a"]
    # Six estimates of a, and three arms' distribution functions at three levels.
    assert 2.7 < critical.min() <= critical.max() < -special.ndtri(0.025 / 15)
    assert results.uniform_test("equal arms").pvalue["a"].item() < 0.001
    assert results.adjusted_pvalues()["count"].isna().all()


def test_means_and_balance_have_all_arms():
    results = model().fit_unconditional(by=trial().x2 > 0)
    means = results.average_effect().summary_frame()
    assert means.index.names == ["outcome", "arm", "group"]
    assert_allclose(means.coef["a"], [1, 1, 0.4, 0.4], atol=0.35)
    gaps = results.balance_table("x2=True").loc["a", "x1"]
    assert abs(gaps["low gap before"]) > 0.3 > 0.05 > abs(gaps["low gap after"])
    assert len(results.select("a").plot_overlap().axes) == 6
    pair = results.select("a", "low").balance_table("x2=True")
    assert pair.loc["x1", "treated gap before"] == gaps["low gap before"]


def test_profiles_follow_for_all_outcomes_and_arms():
    results = model().fit(TAU).at({"up": Profile.at({"x2": 1}), "down": Profile.at({"x2": -1})})
    assert results.param_names[3] == "a:high:down[0.25]"
    assert len(results.uniform_test("homogeneous").pvalue) == 4
    assert results.uniform_test("homogeneous", over="all").pvalue["all"] > 0.01
    assert results.diagnostics.loc["a", "up", 0.5].nobs.to_dict() == dict(
        trial().arm.value_counts()
    )
    assert results.balancing_weights.shape == (900, 12)
    assert results.pilot_params.shape == (4, 36)
    assert results.select("a", "low").diagnostics.index[:2].tolist() == [
        ("up", 0.25, 0),
        ("up", 0.25, 1),
    ]
    assert len(results.along("x2", 3).plot().axes) == 4


def test_the_table_and_the_figure(results):
    table = results.table(labels={"a": "Maths", "high": "High dose"})
    header, first = table.tables[0].data[:2]
    assert header == ["Outcome", "Quantile level", "High dose", "low", "N"]
    assert (first[0], first[-1]) == ("Maths", "900")
    assert float(first[2].rstrip("*")) == pytest.approx(results.params.iloc[0], abs=0.006)
    assert table.as_latex().count("Standard errors are in brackets") == 1
    first, second = results.plot().axes
    assert (first.get_ylabel(), second.get_ylabel()) == ("Effect on a", "Effect on b")
    assert first.get_ylim() != second.get_ylim()
    assert_allclose(first.lines[-1].get_ydata(), results.params["a", "low"])
    assert len(results.plot_arms().axes[1].lines) == 3
    assert results.select("a").plot_balance().axes[0].get_title() in (
        "Mean profile",
        "Whole population",
    )
    assert "arm (high, low vs none)" in str(results.summary())


@pytest.mark.parametrize("options", [{}, CLUSTERED])
def test_files_keep_the_joint_covariance_and_no_row(kind, options, tmp_path):
    results, path = getattr(model(), kind)(TAU, **options), tmp_path / "file"
    for remove_data in (False, True):
        results.save(path, remove_data=remove_data)
        loaded = type(results).load(path)
        assert_allclose(loaded.cov_params(), results.cov_params(), rtol=1e-6)
        assert str(loaded.table()) == str(results.table())
    with np.load(path) as file:
        shapes = [file[name].shape for name in file if "effects" in name]
    assert max(map(max, shapes)) <= 18
    assert not any("units" in name for name in zipfile.ZipFile(path).namelist())
    results.contrast("high", "low").arm(0).save(path)
    assert type(results).load(path).params.equals(results.arm(label="low").params)
    assert pickle.loads(pickle.dumps(results)).bse.equals(results.bse)


def test_arrays_take_a_matrix_of_outcomes(results, kind):
    data = trial()
    exog = np.c_[np.ones(len(data)), data[["x1", "x2", "x3"]]]
    built = HQTE(data[["a", "b"]], exog, data.arm, control="none")
    assert built.endog_names == ["a", "b"]
    assert_allclose(built.endog, data[["a", "b"]])
    assert_allclose(getattr(built, kind)(TAU).params, results.params)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.sensitivity(), r"select\(outcome='a'\)"),
        (lambda r: r.select("a").sensitivity(), "model of two arms.*treated=.*high and none"),
        (lambda r: r.select("a").model.fit().cov_function(), r"select\(arm='high'\)"),
        (lambda r: r.select("a", "low").sensitivity(), "model of two arms.*treated="),
        (lambda r: r.select("c"), "outcome cannot be"),
        (lambda r: r.select(arm="none"), r"no effect.*arm\(0\)"),
        (lambda r: r.contrast("low", "low"), "two different arms"),
        (lambda r: r.arm(2), "label="),
        (lambda r: r.table(labels={"c": "C"}), "A key of labels"),
        (lambda r: r.table(labels={"a": "b"}), "apart"),
        (lambda r: r.adjusted_pvalues("sidak"), "max-t"),
        (lambda r: r.model.fit_sorted(), "one outcome"),
        (lambda r: r.select("a").model.fit_sorted(), "model of two arms"),
        (lambda r: r.model.fit().select("a", "low").modifiers(), "model of two arms"),
        (lambda r: r.model.fit(method="refit"), "model of two arms"),
        (lambda r: r.model.fit_unconditional(by="b"), "is the outcome"),
    ],
)
def test_what_cannot_be_asked_says_how_to_ask(results, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(results)


def test_a_dose_a_small_arm_and_an_instrument_are_refused():
    data = trial()
    with pytest.raises(ValueError, match="dose"):
        HQTE.from_formula("a ~ x1 | school", data, control=0)
    with pytest.raises(ValueError, match=r"at least 10 rows.*'hihg' \(1 row\)"):
        model(data=data.assign(arm=data.arm.mask(data.index == 5, "hihg")))
    with pytest.raises(ValueError, match="instrument"):
        model("a", instrument=data.x2 > 0)


def in_regions():
    """Outcome a lacks the east, and b the west."""
    data = trial().assign(region=np.resize(["east", "north", "west"], 900))
    return data.assign(a=data.a.mask(data.region == "east"), b=data.b.mask(data.region == "west"))


@pytest.mark.parametrize("source", ["arrays", "file"])
def test_a_stratum_that_is_a_covariate_links_outcomes_without_a_frame(source, tmp_path):
    data = trial().assign(stratum=np.arange(900) % 4, const=1.0)
    data["copy"] = data.a.mask(data.index.isin([0, 1, 5]))
    exog = data[["const", "x1", "stratum"]]
    both = HQTE(data[["a", "copy"]], exog, data.arm == "high", missing="drop")
    if source == "file":
        both.fit().save(tmp_path / "both")
        both = HQTEResults.load(tmp_path / "both").model
    found = both.fit(cov_type="cluster", cov_kwds={"strata": "stratum"})
    assert found.cov_params().iloc[0, 1] / found.bse.prod() > 0.98


def test_means_in_nearly_the_same_rows_are_withheld(tmp_path):
    data = trial()
    for gaps, is_withheld in (([7], True), (range(7, 30), False)):
        found = model(data=data.assign(b=data.b.mask(data.index.isin(gaps)))).fit()
        found.save(tmp_path / "public", remove_data=True)
        z = HQTEResults.load(tmp_path / "public").z.to_numpy()
        assert np.isnan(900 * z[0] - 899 * z[1])[1:].all() == is_withheld  # which would be row 7


def test_groups_that_differ_by_outcome_keep_their_names():
    data = in_regions()
    found = model(data=data).fit_unconditional(TAU, by="region").select(arm="high")
    figure = found.plot(overlay=True, band=None)
    legend = figure.legends[0]
    colours = {
        t.get_text(): line.get_color()
        for t, line in zip(legend.texts, legend.get_lines(), strict=True)
    }
    for panel, outcome in zip(figure.axes, "ab", strict=True):
        drawn = {line.get_color(): line.get_ydata() for line in panel.lines}
        for group, own in found.params[outcome].groupby("group"):
            assert_allclose(drawn[colours[group]], own)
    data["b"] = data.b.mask(data.region != "east")
    alone = model(data=data).fit_unconditional(by="region")
    assert alone.param_names[-1] == "b:low:region=east[0.5]"
    assert "low, region=east" in str(alone.table())


def test_a_design_vector_must_mean_the_same_for_all_outcomes():
    both = HQTE.from_formula("a + b ~ x1 + x2 + region | arm", in_regions(), control="none")
    with pytest.raises(ValueError, match="other categories"):
        both.fit(z=np.array([1.0, 1, 0, 0]))
    found = both.fit(z=Profile.coef("x2")).along("x2", 3)
    assert found.params["a"].index.equals(found.params["b"].index)


def test_a_contrast_of_counts_is_saved_without_data(tmp_path):
    found = model("count").fit_unconditional(TAU).contrast("high", "low")
    found.save(tmp_path / "public", remove_data=True)
    assert found.bse.isna().any()
    assert QTEResults.load(tmp_path / "public").conf_int().equals(found.conf_int())


def test_an_error_names_its_outcome():
    data = trial()
    with pytest.raises(ValueError, match=r"outcome 'b'.*No 'low' rows"):
        model(data=data.assign(b=data.b.mask(data.arm == "low")))
    with pytest.raises(EstimationError, match=r"outcome 'b'.*constant"):
        model(data=data.assign(b=data.b.mask(data.arm == "low", 1.0))).fit()


def test_simulated_limits_and_tests_ignore_the_order_of_arms_and_outcomes():
    first, second = (
        model(outcomes, treated=arms).fit_unconditional(TAU)
        for outcomes, arms in (("b + count", ["low", "high"]), ("count + b", ["high", "low"]))
    )
    band = first.conf_band(over="all")
    assert_allclose(band, second.conf_band(over="all").loc[band.index], rtol=1e-6)
    test = first.uniform_test("equal arms").pvalue
    assert_allclose(test, second.uniform_test("equal arms").pvalue.loc[test.index])
