"""Strata and replicate weights, against R's survey package (see references/survey.R)."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from hqte import HQTE
from hqte.exceptions import MissingValueWarning

FOLDER = Path(__file__).with_name("references")
DATA = pd.read_csv(FOLDER / "survey.csv")
FACTORS = pd.read_csv(FOLDER / "factors.csv", index_col="id").loc[DATA.id].set_axis(DATA.index)
EXPECTED = pd.read_csv(FOLDER / "estimates.csv", index_col="design")
QUARTILES = [0.25, 0.5, 0.75]

STRATA = {"groups": "psu", "strata": "stratum"}
UNITS_IN_STRATUM = DATA.groupby("id").stratum.first().map(DATA.groupby("stratum").psu.max())


def replicates(kind, **keywords):
    weights = FACTORS.filter(like=kind).mul(DATA.w, axis=0)
    return {"cov_type": "replicate", "cov_kwds": {"weights": weights, "kind": kind, **keywords}}


def stratified(**keywords):
    return {"cov_type": "cluster", "cov_kwds": keywords}


DESIGNS = {
    "strata": stratified(**STRATA),
    "fpc": stratified(**STRATA, fpc="units"),
    "rows": stratified(strata="stratum", fpc="people"),
    "domain": stratified(**STRATA),
    "jk1": replicates("jk1"),
    "jkn": replicates("jkn", scale=1 - 1 / UNITS_IN_STRATUM),
    "brr": replicates("brr"),
    "fay": replicates("fay", rho=0.3),
    "bootstrap": replicates("bootstrap"),
}


def model_of(formula="y ~ 1 | t", data=DATA, weights="w", **options):
    return HQTE.from_formula(formula, data, weights=weights, **options)


@pytest.mark.parametrize("name", DESIGNS)
def test_errors_and_degrees_of_freedom_are_those_of_r(name):
    model = model_of(subset=DATA.urban == 1) if name == "domain" else model_of()
    results, expected = model.fit_unconditional(QUARTILES, **DESIGNS[name]), EXPECTED.loc[name]
    mean = results.average_effect()
    assert_allclose(mean.effect, expected["mean"])
    assert_allclose(mean.sd, expected["se"], rtol=0.001)
    assert_allclose(mean.pvalue, 2 * stats.t(expected["df"]).sf(mean.statistic))
    # Each estimates the density in its own way, with about 10% of noise.
    woodruff = expected[["se25", "se50", "se75"]].to_numpy(float)
    for found in (results, model.fit(QUARTILES, **DESIGNS[name])):
        assert_allclose(found.bse, woodruff, rtol=0.3)
        assert np.mean(found.bse / woodruff) == pytest.approx(1, abs=0.15)


def test_a_stratum_that_is_a_covariate_keeps_its_units_outside_the_subset():
    model = model_of("y ~ stratum | t", subset=DATA.urban == 1)
    by_name = model.fit_unconditional(**DESIGNS["strata"])
    by_value = model.fit_unconditional(**stratified(groups=DATA.psu, strata=DATA.stratum))
    assert_allclose(by_name.bse, by_value.bse)
    assert "a survey of 32 units in 8 strata" in by_name.summary().extra_txt


@pytest.mark.parametrize("name", ["fpc", "fay"])
@pytest.mark.parametrize("remove_data", [False, True])
def test_a_file_keeps_the_design(name, remove_data, tmp_path):
    results = model_of("y ~ urban | t").fit(QUARTILES, **DESIGNS[name])
    results.save(tmp_path / "file", remove_data=remove_data)
    loaded = type(results).load(tmp_path / "file")
    assert_allclose(loaded.conf_int(), results.conf_int())
    assert "Standard errors are from" in loaded.summary().extra_txt
    if not remove_data:
        assert_allclose(loaded.at({"urban": 1}).conf_int(), results.at({"urban": 1}).conf_int())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (stratified(groups="id", strata=DATA.stratum.mask(DATA.id == 31, 9)), "one unit .* 9"),
        (stratified(**STRATA, fpc="w"), "fpc varies in the stratum 1"),
        (stratified(**STRATA, fpc=DATA.units.mask(DATA.stratum == 4, 0.5)), "below .* stratum 4"),
        (replicates("jkn"), "needs scale"),
        (replicates("fay"), "needs Fay's coefficient"),
        (replicates("fay", rho=0.7), "do not fit kind='fay'"),
        (replicates("brr", rho=0.5), "rho goes only with"),
        (replicates("jk1", scale=[1, 2]), "one for each replicate"),
        (replicates("jk1", weights=FACTORS.filter(like="jk1")), "whole weights, not factors"),
        (replicates("jk1", weights="w"), "two or more"),
    ],
)
def test_a_design_that_cannot_be_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        model_of().fit_unconditional(**options)


def test_replicates_need_the_models_weights():
    with pytest.raises(ValueError, match="Give the model the survey's weights"):
        model_of(weights=None).fit(**DESIGNS["brr"])


@pytest.mark.parametrize("groups", ["psu", ["psu"]])
def test_outcomes_that_lack_whole_units_share_one_design_in_any_order(groups):
    rng = np.random.default_rng(0)
    psu = np.arange(360) // 15
    data = pd.DataFrame({"psu": psu, "stratum": psu // 4, "t": rng.integers(2, size=360)})
    data["a"] = rng.normal(size=24)[psu] * data.t * 2 + rng.normal(size=360)
    data["b"] = data.a.mask(data.psu.isin([0, 1, 5]))
    covariances = []
    for outcomes in ("a + b", "b + a"):
        with pytest.warns(MissingValueWarning):
            model = HQTE.from_formula(f"{outcomes} ~ C(stratum) | t", data)
        results = model.fit(cov_type="cluster", cov_kwds={"groups": groups, "strata": "stratum"})
        covariances.append(results.cov_params().to_numpy())
    np.testing.assert_allclose(covariances[0], covariances[1][::-1, ::-1])
    assert covariances[0][0, 1] > 0.7 * np.sqrt(covariances[0].diagonal().prod())


def test_a_dot_that_takes_in_the_design_is_refused():
    model = model_of("y ~ . - psu | t", DATA[["y", "t", "w", "urban", "psu", "stratum", "units"]])
    with pytest.raises(ValueError, match=r"'y ~ \. - psu - stratum - units \| t'"):
        model.fit(**DESIGNS["fpc"])


def test_the_slopes_of_modifiers_follow_the_design():
    data = DATA.assign(x=np.sin(DATA.id))
    model = model_of("y ~ x | t", data)
    found = {
        name: model.fit(**DESIGNS[name]).modifiers().slopes for name in ("strata", "fpc", "jkn")
    }
    errors = {name: slopes["std err"].item() for name, slopes in found.items()}
    assert errors["fpc"] < 0.98 * errors["strata"]
    assert errors["jkn"] == pytest.approx(errors["strata"], rel=0.05)
    assert_allclose(found["jkn"]["P>|z|"], 2 * stats.t(24).sf(found["jkn"]["z"].abs()))
