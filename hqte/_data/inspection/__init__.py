"""One look at each column when a model is built, so that it guards every estimand.

A sketch of the matrix rules out nearly all columns, and only the others are read in full.
"""

import numpy as np

from hqte._data.covariates import Covariates
from hqte._data.inspection import leakage, outliers
from hqte._data.matrices import sketches
from hqte._data.messages import Note, Wordings, enumeration
from hqte.exceptions import HQTEWarning


@np.errstate(all="ignore")  # a column of any size or units may pass through
def inspect(covariates: Covariates, endog_name: str) -> list[Note]:
    """Notes on what would make an estimate wrong in silence; an error for a copy of a role."""
    sample = covariates.sample
    maybe_outlying: list[int] = []
    for sketch in sketches(sample.exog, [sample.rows_of(arm) for arm in range(sample.n_arms)]):
        leakage.refuse_copies(sample, sketch)
        maybe_outlying += outliers.suspect_columns(sketch).tolist()
    leakage.refuse_leakage(covariates)
    outlying = list(outliers.find(covariates, maybe_outlying, endog_name))
    giants = list(outliers.giant_weights(sample, covariates.rows.labels))
    return _gather(outlying, outliers.REMEDY) + _gather(giants, outliers.WEIGHTS_REMEDY)


def _gather(findings: list[Wordings], remedy: str) -> list[Note]:
    texts = [f"{enumeration(each, ' ')} {remedy}" for each in zip(*findings, strict=True)]
    return [Note(HQTEWarning, *texts)] if findings else []
