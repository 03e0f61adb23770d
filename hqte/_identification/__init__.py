"""What identifies the effects in a sample, and so which estimators serve its estimands."""

from collections.abc import Callable
from dataclasses import replace

from hqte import _article as article
from hqte._data.sample import Sample
from hqte._data.target import Target
from hqte._diagnostics.checks import ArmChecks
from hqte._diagnostics.refusals import check_sample, require_two_arms
from hqte._identification.censored.conditional import CensoredRankScore
from hqte._identification.censored.unconditional import CensoredAIPW
from hqte._identification.compliers.conditional import AllComplyRankScore, Compliers
from hqte._identification.compliers.unconditional import AllComplyAIPW, InstrumentedAIPW
from hqte._identification.protocol import Scorer
from hqte._identification.unconfounded.aipw import AIPW
from hqte._identification.unconfounded.estimator import RankScore
from hqte._identification.unconfounded.randomised import RandomisedAIPW
from hqte._nuisance.censoring.outcomes import is_censored
from hqte._nuisance.nuisances import Nuisances
from hqte._nuisance.records import ArmFit, Estimator, Settings
from hqte._nuisance.treatment import TreatmentModels


def _estimators(
    sample: Sample, call: str
) -> tuple[Callable[[Nuisances], Estimator], Callable[[Nuisances], Scorer]]:
    """Those of conditional quantiles and of distributions; ``call`` is named if roles conflict."""
    if sample.instrument is None:
        if sample.roles and is_censored(sample):  # limits that never bind are no censoring
            return CensoredRankScore, CensoredAIPW
        return RankScore, RandomisedAIPW if sample.is_complete_trial else AIPW
    if len(sample.roles) > 1:
        raise ValueError(f"{call} does not allow for {' together with '.join(sample.roles)}.")
    if sample.everyone_complies:
        return AllComplyRankScore, AllComplyAIPW
    return Compliers, InstrumentedAIPW


def prepare_scorer(
    sample: Sample, settings: Settings, treatment: TreatmentModels | None = None
) -> Scorer:
    """Fit the models behind the arms' distributions, which do not depend on the population."""
    check_sample(sample, settings)
    return _estimators(sample, "fit_unconditional()")[1](Nuisances(sample, settings, treatment))


def prepare(
    sample: Sample, settings: Settings, treatment: TreatmentModels | None = None
) -> "Checked":
    """A method, with the models that do not depend on the profile."""
    check_sample(sample, settings)
    if settings.method == "rank-score":
        method = _estimators(sample, "fit()")[0](Nuisances(sample, settings, treatment))
    else:
        method = _article_method(sample, settings)
    if isinstance(method, CensoredRankScore):  # a heap at a declared limit is no mass point
        sample = replace(sample, endog=method.models.completed.endog)
    return Checked(method, [ArmChecks(sample, settings, d) for d in range(sample.n_arms)])


def _article_method(sample: Sample, settings: Settings) -> Estimator:
    """The oracle selects nothing, so its formula holds. A resample needs no formula."""
    require_two_arms(sample, f"method={settings.method!r}")
    if sample.roles:
        raise ValueError(
            f"method={settings.method!r} does not allow for {' or '.join(sample.roles)}. "
            "Use the default, 'rank-score'."
        )
    printed = article.Printed(sample, settings)
    if settings.printed or settings.method == "oracle" or sample.drawn_from is not None:
        return printed
    default = Settings(settings.tau, keep=settings.keep, seed=settings.seed)
    return article.BiasAware(printed, RankScore(Nuisances(sample, default)))


class Checked:
    """A method whose fits pass through the checks that all methods share."""

    def __init__(self, method: Estimator, checks: list[ArmChecks]) -> None:
        self.method = method
        self._checks = checks

    def fit(self, target: Target) -> tuple[ArmFit, ...]:
        fits = zip(self._checks, self.method.fit(target), strict=True)
        return tuple(check(fit, target) for check, fit in fits)
