"""The journal's table, the balance table, marks, captions and short summaries."""

import csv

import numpy as np
import pandas as pd
import pytest
from who.trials import fitted, frame

from hqte import HQTE, Profile
from hqte.exceptions import DensityWarning, HQTEWarning


def test_table_has_levels_down_profiles_across_and_stars_by_the_intervals():
    results = fitted().at({"=none & 5%": Profile.at({"a": -0.75}), "low": Profile.at({"a": -2})})
    _, header, *rows = list(csv.reader(results.table().as_csv().splitlines()))[:8]
    assert header == ["Quantile level", "'=none & 5%", "low"]
    for j, profile in enumerate(results.z.index, start=1):
        texts = [row[j].lstrip("'") for row in rows]
        np.testing.assert_allclose(
            [float(t.rstrip("*")) for t in texts[::2]], results.params[profile], atol=0.005
        )
        np.testing.assert_allclose(
            [float(t[1:-1]) for t in texts[1::2]], results.bse[profile], atol=0.005
        )
        assert [t.endswith("*") for t in texts[::2]] == [profile == "low"] * 3
    assert r"=none \& 5\%" in results.table().as_latex()


def test_balance_table_is_the_weighted_means_of_the_data():
    data = frame().assign(w=lambda data: 1 + data.b.abs())
    results = HQTE.from_formula("y ~ a + b | d", data, weights="w").fit(0.5, {"a": 1})
    table, treated = results.balance_table().loc["a"], data[data.d]
    before = np.average(treated.a, weights=treated.w)
    deviation = np.sqrt(np.cov(data.a, aweights=data.w, ddof=0))
    assert table["treated mean before"] == pytest.approx(before)
    assert table["treated gap before"] == pytest.approx((1 - before) / deviation)
    after = results.balancing_weights.loc[treated.index].to_numpy()[:, 0] @ treated.a
    assert table["treated mean after"] == pytest.approx(after) == pytest.approx(table["target"])


def test_only_the_warned_level_is_marked_everywhere():
    with pytest.warns(DensityWarning):
        results = HQTE.from_formula("y ~ a | d", frame(300)).fit([0.5, 0.98])
    flags = results.summary_frame(flags=True)["warnings"]
    assert flags["mean", 0.5] == ""
    assert flags["mean", 0.98].startswith("DensityWarning: ")
    for table, rows in [
        (results.summary().tables[1], ["tau[0.98] †", "average †"]),
        (results.table().tables[0], ["0.98"]),
        (results.integrate().summary(), ["mean †"]),
        (results.integrate(weight=[1, 0]).summary(), []),
    ]:
        assert [row[0] for row in table.data if "†" in "".join(row)] == rows
    (cross,) = [line for line in results.plot().axes[0].lines if line.get_marker() == "x"]
    assert cross.get_xdata().tolist() == [0.98]


def test_rows_of_a_frame_are_named_by_their_values_but_keep_their_index():
    with pytest.warns(HQTEWarning, match="'a=40'"):
        results = fitted().at(pd.DataFrame({"a": [0, 40], "region": "west"}))
    assert results.z.index.tolist() == ["0", "1"]
    assert [panel.get_title() for panel in results.plot().axes] == ["a=0", "a=40"]
    first, second = results.plot(sharey=False).axes
    assert first.get_ylim() != second.get_ylim()
    figure = results.plot(overlay=True)
    assert len(figure.axes) == 1
    assert [text.get_text() for text in figure.legends[0].get_texts()[:2]] == ["a=0", "a=40"]


def test_the_summary_of_hundreds_of_profiles_is_short():
    model = HQTE.from_formula("y ~ a | d", frame(200))
    results = model.fit([0.4, 0.6], pd.DataFrame({"a": np.linspace(-1, 1, 200)}), learner="linear")
    text = results.summary().as_text()
    assert len(text.splitlines()) < 50
    assert "199[0.6]" in text
    assert "372 more" in text
