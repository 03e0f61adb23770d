"""One sample in; each arm's estimates and per-row influence values out."""

from hqte._estimators.rank_score.estimator import RankScore
from hqte._estimators.records import Estimator, Sample, Settings


def prepare(sample: Sample, settings: Settings) -> Estimator:
    """Do all of a method's work that does not depend on the profile."""
    if settings.method == "rank-score":
        return RankScore(sample, settings)
    from hqte._estimators import article

    return article.prepare(sample, settings)
