"""Against R's survival and quantreg; `references/references.R` wrote the numbers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hqte import HQTE

FOLDER = Path(__file__).parent / "references"
TRIAL = pd.read_csv(FOLDER / "trial.csv")
ARMS = [rows for _, rows in pd.read_csv(FOLDER / "estimates.csv", comment="#").groupby("arm")]
TAU = ARMS[0]["tau"].tolist()
PLAIN = HQTE.from_formula("days ~ 1 | treat", TRIAL, event="died")


def difference(column):
    return ARMS[1][column].to_numpy() - ARMS[0][column].to_numpy()


@pytest.fixture(scope="module")
def unconditional():
    return PLAIN.fit_unconditional(TAU)


def test_unconditional_quantiles_are_kaplan_meiers(unconditional):
    for d in (0, 1):
        assert_allclose(unconditional.arm(d).params, ARMS[d]["kaplan_meier"])


def test_the_distribution_is_kaplan_meiers_with_greenwoods_errors(unconditional):
    effect = unconditional.distribution(ARMS[0]["time"].to_numpy())
    assert_allclose(effect.params, -difference("survival"), atol=1e-9)
    assert_allclose(effect.bse, np.hypot(*(arm["greenwood"].to_numpy() for arm in ARMS)), rtol=0.05)


def test_the_restricted_mean_is_kaplan_meiers(unconditional):
    effect = unconditional.average_effect(horizon=700).summary_frame().iloc[0]
    assert_allclose(effect.iloc[0], difference("mean_to_700")[0], rtol=1e-6)
    assert_allclose(effect.iloc[1], np.hypot(*(a["mean_error"].iloc[0] for a in ARMS)), rtol=0.05)


def test_conditional_quantiles_without_covariates_are_near_kaplan_meiers():
    results = PLAIN.fit(TAU)
    assert (np.abs(results.params - difference("kaplan_meier")) < results.bse / 2).all()


def test_conditional_quantiles_are_near_portnoys():
    model = HQTE.from_formula("np.log(days) ~ age + marker + male | treat", TRIAL, event="died")
    results = model.fit(TAU)
    assert (np.abs(results.params - difference("crq")) < results.bse).all()
