"""Each arm's distribution in a population, from doubly robust scores."""

from hqte._data.sample import ROLES, Sample
from hqte._estimators.censored.outcomes import is_censored
from hqte._estimators.censored.unconditional import CensoredAIPW
from hqte._estimators.complier.first_stage import everyone_complies
from hqte._estimators.complier.unconditional import AllComplyAIPW, InstrumentedAIPW
from hqte._estimators.records import Settings
from hqte._estimators.refusals import check_sample
from hqte._estimators.unconditional.aipw import AIPW
from hqte._estimators.unconditional.protocol import Scorer


def prepare_scorer(sample: Sample, settings: Settings) -> Scorer:
    """Fit the models that the sample's roles call for."""
    check_sample(sample, settings)
    roles = [role for role in ROLES if getattr(sample, role) is not None]
    if not roles:
        return AIPW(sample, settings)
    if roles == ["instrument"]:
        return (AllComplyAIPW if everyone_complies(sample) else InstrumentedAIPW)(sample, settings)
    if "instrument" not in roles:
        return (CensoredAIPW if is_censored(sample) else AIPW)(sample, settings)
    raise ValueError(f"fit_unconditional() does not allow for {' together with '.join(roles)}.")
