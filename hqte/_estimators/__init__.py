"""One sample in; each arm's estimates and per-row influence values out."""

from collections.abc import Callable
from dataclasses import replace

from hqte._data.sample import ROLES, Sample
from hqte._data.target import Target
from hqte._estimators import article
from hqte._estimators.censored.estimator import CensoredRankScore
from hqte._estimators.censored.outcomes import is_censored
from hqte._estimators.checks import ArmChecks
from hqte._estimators.complier.conditional import AllComplyRankScore, Compliers
from hqte._estimators.complier.first_stage import everyone_complies
from hqte._estimators.rank_score.estimator import RankScore
from hqte._estimators.records import ArmFit, Estimator, Settings
from hqte._estimators.refusals import check_sample


def prepare(sample: Sample, settings: Settings) -> "Checked":
    """Do all of a method's work that does not depend on the profile."""
    check_sample(sample, settings)
    method = _method_for(sample, settings)(sample, settings)
    if isinstance(method, CensoredRankScore):  # a heap at a declared limit is no mass point
        sample = replace(sample, endog=method.models.completed.endog)
    return Checked(method, (ArmChecks(sample, settings, 0), ArmChecks(sample, settings, 1)))


def _method_for(sample: Sample, settings: Settings) -> Callable[[Sample, Settings], Estimator]:
    roles = [role for role in ROLES if getattr(sample, role) is not None]
    if not roles:
        return RankScore if settings.method == "rank-score" else article.prepare
    if settings.method != "rank-score":
        raise ValueError(
            f"method={settings.method!r} does not allow for {' or '.join(roles)}. "
            "Use the default, 'rank-score'."
        )
    if roles == ["instrument"]:
        return AllComplyRankScore if everyone_complies(sample) else Compliers
    if "instrument" not in roles:
        return CensoredRankScore if is_censored(sample) else RankScore
    raise ValueError(f"fit() does not allow for {' together with '.join(roles)}.")


class Checked:
    """A method whose fits pass through the checks that all methods share."""

    def __init__(self, method: Estimator, checks: tuple[ArmChecks, ArmChecks]) -> None:
        self.method, self._checks = method, checks

    def fit(self, target: Target) -> tuple[ArmFit, ArmFit]:
        control, treated = self.method.fit(target)
        return self._checks[0](control, target), self._checks[1](treated, target)
