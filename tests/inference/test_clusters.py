"""The clustered covariance, on linear estimators whose exact theory is known."""

import numpy as np
import pytest
from api.samples import FORMULA, make_frame
from numpy.testing import assert_allclose
from scipy import stats

from hqte import HQTE
from hqte._data.sample import Sample
from hqte._inference.effects import Curve
from hqte._inference.pointwise import pointwise_intervals
from hqte._matrix import Dense
from hqte._study.influence import Influence, gather
from hqte._study.sampling import Sampling
from hqte.exceptions import EstimationError, HQTEWarning

MEDIAN = np.array([0.5])
SCORE_SD = 0.5  # of a rank score at the median; the outcomes below stand in for such scores


def least_squares(y, exog, treated, clusters):
    """The effect at the mean row, with the finite-sample factor that estimators apply."""
    arms, kernel = [], np.array([[SCORE_SD**2]])
    for rows in (~treated, treated):
        inverse = np.linalg.pinv(exog[rows])
        loading, coef = exog.mean(axis=0) @ inverse, inverse @ y[rows]
        estimate = exog.mean(axis=0, keepdims=True) @ coef
        factor = np.sqrt(rows.sum() / (rows.sum() - exog.shape[1]))
        influence = factor * loading * (y[rows] - exog[rows] @ coef)
        arms.append(Influence(estimate, influence[None], True, loading[None], kernel, exog[rows]))
    cell = Sampling(clusters=clusters).measure(Sample(y, Dense(exog), treated, ()), arms)
    return gather(["mean"], MEDIAN, [cell]).curve(Curve(1, baseline=0))


def half_width(curves, alpha=0.05):
    return np.diff(pointwise_intervals(curves, alpha)).item() / 2


def outcomes(rng, clusters, correlation):
    shared = rng.normal(size=clusters.max() + 1)[clusters]
    own = rng.normal(size=len(clusters))
    return SCORE_SD * (np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own)


def test_treating_whole_clusters_gives_welchs_interval_on_their_means():
    clusters = np.repeat(np.arange(16), 10)
    y = outcomes(np.random.default_rng(0), clusters, 0.9)
    curves = least_squares(y, np.ones((160, 1)), clusters < 8, clusters)
    means = y.reshape(16, 10).mean(axis=1)
    std_error = np.hypot(stats.sem(means[:8]), stats.sem(means[8:]))
    assert_allclose(curves.df, 14, rtol=0.05)
    for alpha in (0.5, 0.05, 1e-6):
        expected = stats.t(curves.df.item()).isf(alpha / 2) * std_error
        assert_allclose(half_width(curves, alpha), expected)


def test_clusters_that_span_both_arms_give_the_paired_interval():
    clusters, treated = np.repeat(np.arange(12), 10), np.arange(120) % 2 == 1
    y = outcomes(np.random.default_rng(1), clusters, 0.9)
    curves = least_squares(y, np.ones((120, 1)), treated, clusters)
    control_means, treated_means = y.reshape(12, 5, 2).mean(axis=1).T
    lower, upper = stats.ttest_rel(treated_means, control_means).confidence_interval()
    assert_allclose(half_width(curves), (upper - lower) / 2, rtol=0.005)


@pytest.mark.parametrize(
    ("n_treated", "n_covariates", "unequal"), [(5, 0, False), (12, 4, False), (12, 0, True)]
)
def test_intervals_cover_with_few_clusters(n_treated, n_covariates, unequal):
    rng, covered = np.random.default_rng(2), []
    for _ in range(500):
        sizes = 2 + rng.lognormal(2, 1, 24).astype(int) if unequal else 10
        clusters = np.repeat(np.arange(24), sizes)
        exog = np.column_stack([np.ones(24), rng.normal(size=(24, n_covariates))])[clusters]
        curves = least_squares(outcomes(rng, clusters, 0.4), exog, clusters < n_treated, clusters)
        covered.append(abs(curves.value.item()) < half_width(curves))
    assert 0.93 <= np.mean(covered) <= 0.985


def test_cluster_dummies_do_not_erase_the_variance():
    clusters, treated = np.repeat(np.arange(60), 10), np.arange(600) % 2 == 1
    y = outcomes(np.random.default_rng(3), clusters, 0)
    curves = least_squares(y, np.eye(60)[clusters], treated, clusters)
    assert_allclose(curves.std_error, SCORE_SD * np.sqrt(2 / 300))


def fit_clustered(frame, groups, **options):
    model = HQTE.from_formula(FORMULA, frame)
    return model.fit(**{"cov_type": "cluster", **options}, cov_kwds={"groups": groups})


def test_clusters_of_one_row_change_little():
    frame = make_frame(1000)
    independent = HQTE.from_formula(FORMULA, frame).fit().bse
    assert_allclose(fit_clustered(frame, np.arange(1000)).bse, independent, rtol=0.15)


def test_repeated_rows_are_no_new_evidence():
    frame = make_frame()
    original = HQTE.from_formula(FORMULA, frame).fit().bse
    repeated = frame.loc[frame.index.repeat(4)].reset_index()
    assert_allclose(fit_clustered(repeated, "person").bse, original, rtol=0.25)


@pytest.mark.parametrize("cov_type", ["cluster", "bootstrap"])
def test_an_arm_in_one_cluster_is_refused(cov_type):
    frame = make_frame()
    with pytest.raises(EstimationError, match="All treated rows lie in one cluster"):
        fit_clustered(frame, frame.school.where(frame.t == 0, -1), cov_type=cov_type)


def test_an_arm_in_few_clusters_warns():
    frame = make_frame()
    groups = frame.school.where(frame.t == 0, 100 + frame.school % 4)
    with pytest.warns(HQTEWarning, match="treated arm lies in only 4 clusters"):
        results = fit_clustered(frame, groups)
    assert "from 44 clusters" in results.summary().extra_txt


def test_a_dominant_cluster_warns():
    frame = make_frame()
    with pytest.warns(HQTEWarning, match="a few clusters dominate"):
        fit_clustered(frame, frame.school.where(frame.school < 15, -1))
