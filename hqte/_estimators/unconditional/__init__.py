"""Each arm's distribution in a population, from doubly robust scores."""

from collections.abc import Callable

from hqte._data.sample import Sample
from hqte._estimators.censored.unconditional import CensoredAIPW
from hqte._estimators.complier.unconditional import AllComplyAIPW, InstrumentedAIPW
from hqte._estimators.records import Settings
from hqte._estimators.refusals import check_sample
from hqte._estimators.strategy import Strategy, strategy_for
from hqte._estimators.unconditional.aipw import AIPW
from hqte._estimators.unconditional.protocol import Scorer

_SCORERS: dict[Strategy, Callable[[Sample, Settings], Scorer]] = {
    "unconfounded": AIPW,
    "censored": CensoredAIPW,
    "compliers": InstrumentedAIPW,
    "all comply": AllComplyAIPW,
}


def prepare_scorer(sample: Sample, settings: Settings) -> Scorer:
    """Fit the models that the sample's roles call for."""
    check_sample(sample, settings)
    return _SCORERS[strategy_for(sample, "fit_unconditional()")](sample, settings)
