"""Samples that admit no estimate, by any method."""

from hqte._data.sample import ARM_NAMES, Sample
from hqte._estimators.records import Settings
from hqte.exceptions import EstimationError

# A quantile and its density need a few rows each.
_FEWEST_ROWS = 8


def check_sample(sample: Sample, settings: Settings) -> None:
    """Refuse an arm that is too small, or whose outcome is constant."""
    for d, name in enumerate(ARM_NAMES):
        y = sample.endog[sample.treated == d]
        if len(y) < _FEWEST_ROWS:
            raise EstimationError(
                f"The {name} arm has {len(y)} rows; a quantile and its standard error need at "
                f"least {_FEWEST_ROWS}. Check the treatment's coding and the dropped rows."
            )
        if y.min() == y.max():
            raise EstimationError(
                f"The outcome is constant ({y[0]:g}) in the {name} arm, so its quantiles have no "
                "density. Check the outcome, or describe the other arm alone."
            )
        if 2 * len(settings.keep) > sample.arm_sizes[d] or len(settings.keep) + 1 >= len(y):
            raise EstimationError(
                f"keep names {len(settings.keep)} columns, but the {name} arm has only {len(y)} "
                "rows. Keep at most half as many columns as rows."
            )
