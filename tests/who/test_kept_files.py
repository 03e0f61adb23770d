"""Files of format 2, which every later release must open. Never write them again.

All are from ``y ~ a + region | d`` on ``trials.frame(400)``, at the median and without data.
"""

from pathlib import Path

from numpy.testing import assert_allclose

from hqte import HQTEResults, ModifierResults, SortedResults

SAVED = Path(__file__).parent / "saved"


def test_a_screen():
    screen = ModifierResults.load(SAVED / "modifiers.hqte")
    assert_allclose(screen.slopes.loc[("a", 0.5)].iloc[:2], [1.9859964498, 0.1944974442])
    assert_allclose(
        screen.summary_frame().loc[["a", "region"], "statistic"], [7.358254924, 5.945190938]
    )


def test_sorted_groups():
    groups = SortedResults.load(SAVED / "sorted.hqte")
    assert_allclose(groups.params, [-0.3331338169, 3.2128906539, 3.5460244708])
    assert_allclose(groups.bse, [0.3152204957, 0.2973462317, 0.4333344464])
    assert_allclose(groups.characteristics.loc["a"], [-0.9004924022, 0.5987568815])


def test_a_curve():
    curve = HQTEResults.load(SAVED / "along.hqte")
    assert_allclose(curve.params, [-0.1622239195, 3.7062368759])
    assert curve.plot().axes[0].get_xlabel() == "a"
