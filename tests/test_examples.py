"""Each example runs as a script, without a stray warning, and draws the gallery's figures."""

import runpy
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

ROOT = Path(__file__).parents[1]

# What each script must print, and the figures that it must draw.
EXPECTED = {
    "biobank": (
        ["H0: Constant effect", "adjusted"],
        ["biobank_individuals.png", "biobank_lifestyle.png"],
    ),
    "pension": (["tau[0.5]", "Difference", "H0: No effect"], ["pension.png"]),
    "smoking": (["403 / 1163", "778"], ["smoking.png"]),
    "training": (["DensityWarning", "tied at 0", "above the zeros"], ["training.png"]),
}


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_prints_its_tables_and_draws_its_figures(script, tmp_path, monkeypatch, capsys):
    phrases, figures = EXPECTED[script.stem]
    folder = tmp_path / "new"
    monkeypatch.setattr(sys, "argv", [str(script), str(folder)])
    runpy.run_path(str(script), run_name="__main__")

    printed = capsys.readouterr().out
    assert [phrase for phrase in phrases if phrase not in printed] == []
    assert "nan" not in printed.split()
    assert sorted(path.name for path in folder.iterdir()) == figures
    for name in figures:
        assert imread(folder / name).std() > 0
        assert (ROOT / "docs" / "figures" / name).exists()
