"""Results side by side."""

import pickle

import pytest
from api.samples import PROFILES, QUARTILES, make_frame, make_model
from matplotlib import pyplot
from numpy.testing import assert_array_equal

from hqte import HQTE, compare, simulation
from hqte.exceptions import DensityWarning, MissingValueWarning

NASTY = "=<b>$x_1$ & 5%"


@pytest.fixture(scope="module")
def fits():
    model = make_model()
    with pytest.warns(DensityWarning):
        return {NASTY: model.fit(QUARTILES, PROFILES), 2: model.fit_unconditional([0.01, 0.5])}


def test_each_keeps_its_numbers_at_its_own_levels(fits):
    both = compare(fits)
    assert both.labels == [f"{NASTY}: young", f"{NASTY}: old", "2"]
    assert_array_equal(both.summary_frame(0.1).loc["2"], fits[2].summary_frame(0.1))
    rows = {row[0]: row[1:] for row in both.summary().tables[0].data}
    assert rows["0.25"][2] == rows["0.01"][0] == "n/a"
    assert float(rows["0.5"][2].rstrip("*")) == pytest.approx(fits[2].params.iloc[1], abs=0.006)
    assert "rows of the control arm lie in the tail" in both.summary().extra_txt

    pyplot.switch_backend("agg")
    both = compare(fits)
    assert "<b>" not in both.summary().as_html()
    assert "$x_1$" not in both.summary().as_latex()
    figure = both.plot(band="both")
    texts = figure.legends[0].get_texts()
    assert [text.get_text() for text in texts[:3]] == both.labels
    assert not texts[0].get_parse_math()
    drawn = [line.get_xydata().T.tolist() for line in figure.axes[0].lines]
    assert [QUARTILES, fits[NASTY].params["old"].tolist()] in drawn
    assert str([[0.01, 0.5], fits[2].params.tolist()]) in map(str, drawn)
    pyplot.close(figure)


def test_anything_but_a_dict_of_results_is_refused(fits):
    for given in (list(fits.values()), {"a": fits[2].params}):
        with pytest.raises(TypeError, match="results"):
            compare(given)
    for given in ({}, {2: fits[2], "2": fits[2]}):
        with pytest.raises(ValueError, match="distinct labels"):
            compare(given)


def test_what_all_results_share_is_said_once():
    frame = make_frame().assign(x=lambda d: d.x.where(d.index != d.index[0]))
    with pytest.warns(MissingValueWarning):
        model = HQTE.from_formula("y ~ x | t", frame)
    notes = compare({name: model.fit(learner=name) for name in ("auto", "linear")}).summary()
    assert notes.extra_txt.count("No. Observations") == notes.extra_txt.count("Dropped 1 row") == 1
    assert "linear: Learner: linear." in notes.extra_txt


def test_a_journal_table_says_what_it_shows_and_sets_minus_signs():
    frame = make_frame().assign(y=lambda d: -d.y.round())
    table = HQTE.from_formula("y ~ x | t", frame).fit_unconditional(population="treated").table()
    assert "Unconditional quantile treatment effect; treatment: t (1 vs 0)" in table.extra_txt
    assert "Among the treated" in table.as_latex()
    assert "{[}$-$" in table.as_latex()


def test_effects_on_one_outcome_are_titled_so_whoever_they_are_among():
    frame = make_frame().assign(z=lambda d: d.t)
    among = HQTE.from_formula("y ~ x | t", frame, instrument="z").fit()
    assert compare({"a": among}).summary().tables[0].title == "Effect on y among compliers"
    assert compare({"a": among, "b": make_model().fit()}).summary().tables[0].title == "Effect on y"


def test_means_have_a_row_and_a_level_line_and_each_outcome_its_own_axis():
    frame = make_frame().assign(cents=lambda d: 100 * (d.y + d.x2))
    results = HQTE.from_formula("y + cents ~ x | t", frame).fit_unconditional(QUARTILES)
    means = results.average_effect()
    both = compare({"quantiles": results, "mean": means})
    assert both.labels == ["quantiles: y", "quantiles: cents", "mean: y", "mean: cents"]
    assert_array_equal(both.summary_frame().loc["mean"], means.summary_frame())
    last = both.summary().tables[0].data[-2]
    assert last[:3] == ["mean", "n/a", "n/a"]
    assert float(last[3].rstrip("*")) == pytest.approx(means.effect[0], abs=0.006)
    dollars, cents = both.plot().axes
    assert (dollars.get_ylabel(), cents.get_ylabel()) == ("Effect on y", "Effect on cents")
    assert cents.lines[-1].get_xydata().tolist() == [[tau, means.effect[1]] for tau in (0.25, 0.75)]
    assert len(compare({"mean": means}).plot().axes) == 2
    with pytest.raises(TypeError, match="average_effect"):
        compare({"test": results.t_test("y[0.25] = 0")})


def test_a_comparison_is_pickled():
    data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
    results = HQTE.from_formula("y ~ . | treat", data).fit_unconditional()
    both = compare({"median": results, "mean": results.average_effect()})
    assert pickle.loads(pickle.dumps(both)).summary_frame().equals(both.summary_frame())
