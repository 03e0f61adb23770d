"""The summary's numbers, and labels that stay text in every format."""

import copy
import csv
import html.parser
import io
import pickle
import re
import shutil
import subprocess

import numpy as np
import pytest
from api.samples import FORMULA, PROFILES, QUARTILES, make_frame, make_model
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col
from statsmodels.iolib.table import SimpleTable

from hqte import HQTE, Profile

LABELS = ["I(x<3)", "50%", "a_b", "$x$", "=1+1", "<b>", 'a,"b"', r"\x{^~}", "[a]", "*&#|", "a--b"]


@pytest.fixture(scope="module")
def awkward():
    z = {label: Profile.at({"x": k / 10}) for k, label in enumerate(LABELS)}
    return make_model().fit([0.4, 0.6], z)


@pytest.fixture(scope="module")
def summaries(awkward):
    """Every kind of table that shows labels."""
    whole = awkward.summary(yname="<i>50%", title="@<b>$1 & 5%$")
    whole.add_extra_txt(["<script>100% of a_b", "=SUM(A1)"])
    return [whole, awkward.uniform_test(reps=200).summary(), awkward.integrate().summary()]


def printed_rows(summary):
    """The numbers at the end of each printed line, by the text before them."""
    matches = re.findall(r"^(\S.*?)((?:  +-?\d[\d.e+-]*)+)$", str(summary), re.MULTILINE)
    return {name: [float(number) for number in numbers.split()] for name, numbers in matches}


def test_the_text_shows_the_numbers_of_the_other_methods():
    results = make_model().fit(QUARTILES, {"x": -0.8})
    summary = results.summary(alpha=0.1)
    rows = printed_rows(summary)
    assert isinstance(summary, Summary)
    assert_allclose(
        [rows[name] for name in results.param_names], results.summary_frame(0.1), atol=6e-4
    )
    average = results.integrate(average=True).summary_frame(alpha=0.1).iloc[0]
    assert_allclose(rows["average"], average, atol=6e-4)
    for name, null in (("No effect", "zero"), ("Constant effect", "constant")):
        assert_allclose(rows[name], results.uniform_test(null).summary_frame().iloc[0], atol=6e-4)
    for fact in ("t (1 vs 0)", "200 / 200", "rank-score", "analytic", "[0.05", "0.95]"):
        assert fact in str(summary)
    assert max(map(len, str(summary).splitlines())) == 78


def test_blocks_repeat_per_profile_and_one_level_has_no_tests():
    model = make_model()
    assert str(model.fit(QUARTILES, PROFILES).summary()).count("Constant effect") == 2
    single = str(model.fit(0.5, PROFILES).summary(xname=["Young", "Old"]))
    assert {"Young", "Old"} <= set(printed_rows(single))
    assert "average" not in single
    assert "H0" not in single


@pytest.mark.parametrize("unit", [1e-8, 1e-2, 1e4, 1e8, 1e14])
def test_numbers_keep_their_digits_in_any_units(unit):
    frame = make_frame()
    results = HQTE.from_formula(FORMULA, frame.assign(y=frame.y * unit)).fit()
    assert_allclose(
        printed_rows(results.summary())["tau[0.5]"][:2],
        results.summary_frame().iloc[0, :2],
        rtol=0.01,
    )


def test_long_labels_widen_the_table_and_line_breaks_do_not_tear_it():
    label = "a long label\nthat goes on " + "and on " * 8
    lines = str(make_model().fit(0.5, {label: PROFILES["old"]}).summary()).splitlines()
    assert len({len(line) for line in lines[1 : lines.index("Notes:")]}) == 1


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_labels_stay_text_in_html(summaries):
    for summary in summaries:
        page = Page(summary._repr_html_())
        assert page.tags <= {"table", "caption", "tr", "th", "td", "p", "span"}
        assert all(label in page.text for label in LABELS)
        assert "$x$" not in summary.as_html()
    assert "<script>100% of a_b" in Page(summaries[0].as_html()).text


def test_labels_stay_text_in_csv(summaries):
    for summary in summaries:
        cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
        assert all(any(label in cell for cell in cells) for label in LABELS)
        for cell in cells:
            if cell.startswith(tuple("=+-@")):
                assert np.isfinite(float(cell))


def test_labels_are_escaped_in_latex(summaries):
    latex = summaries[0].as_latex()
    for escaped in (r"I(x\textless{}3)", r"50\%", r"a\_b", r"\$x\$", "{[}a]", r"100\% of a\_b"):
        assert escaped in latex
    assert not re.search(r"(?<!\\)[%#_^~<>|]", latex)


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="no LaTeX")
def test_latex_compiles_and_prints_the_labels(summaries, tmp_path):
    body = summaries[0].as_latex() + summaries[1].as_latex() + summaries[2].as_latex_tabular()
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "table.tex").write_text(preamble + body + r"\end{document}")
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "table.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    text = subprocess.check_output(["pdftotext", "table.pdf", "-"], cwd=tmp_path, text=True)
    for label in ("I(x<3)", "50%", "=1+1", "<b>", "[a]", "*&#|", "a--b"):
        assert label + "[0.4]" in text


def test_a_summary_can_be_copied_and_extended():
    summary = make_model().fit(QUARTILES).summary()
    assert pickle.loads(pickle.dumps(summary)).as_text() == summary.as_text()
    assert copy.deepcopy(summary).as_latex() == summary.as_latex()
    summary.tables.append(SimpleTable([["added"]]))
    assert all("added" in text for text in (summary.as_text(), summary.as_html(), summary.as_csv()))
    with pytest.raises(TypeError, match="no formatting options"):
        summary.tables[1].as_text(colsep="|")


def test_summary_col_labels_effects_even_when_they_are_as_many_as_columns():
    model = make_model()
    five = model.fit([0.3, 0.4, 0.5, 0.6, 0.7])
    table = summary_col([five, model.fit(QUARTILES)], model_names=["five", "three"]).tables[0]
    assert len(model.exog_names) == 5
    assert table.loc["tau[0.4]", "five"] == f"{five.params['mean', 0.4]:.4f}"
    assert table.loc["tau[0.4]", "three"] == ""
    assert table.loc["N"].tolist() == ["400", "400"]


def test_a_test_of_a_test_says_what_to_write():
    results = make_model().fit_unconditional([0.25, 0.75])
    for tests in (results.average_effect(), results.integrate(), results.wald_test([1, -1])):
        with pytest.raises(AttributeError, match=r"tests already.*result\.effect - v"):
            tests.t_test("all = 1")


@pytest.mark.parametrize("odds", [np.linspace(1, 2, 10**6), range(1, 10**12)])
def test_too_many_odds_are_refused(odds):
    with pytest.raises(ValueError, match="odds has more than 1,000 factors"):
        make_model().fit().sensitivity(odds)


def test_a_distribution_prints_the_limits_of_conf_int_which_are_probabilities():
    controls = make_frame().query("t == 0").y.sort_values()
    shares = make_model().fit_unconditional().arm(0).distribution(controls.iloc[[0, -2]])
    limits = shares.summary_frame().iloc[:, -2:].to_numpy()
    assert_allclose(limits, shares.conf_int())
    assert (limits.min(), limits.max()) == (0, 1)


def test_an_unknown_key_of_labels_is_offered_each_profile_once():
    results = HQTE.from_formula("y + x2 ~ x | t", make_frame()).fit()
    with pytest.raises(ValueError, match=r"'y', 'x2', '0', '1', 'mean'\.$"):
        results.table(labels={"wage": "Wage"})
