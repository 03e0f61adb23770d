"""When a profile is worth an arm's whole Gram matrix, which spares all passes over the design.

The profile alone decides, so that its last digits do not depend on those asked for before it.
"""

import numpy as np

from hqte._estimators.rank_score.model import OutcomeModel
from hqte._typing import Floats

# A column is likely to bind if the profile is this many standard errors from its mean.
_FAR = 4.0
# With this share of them far, as for a whole person, the matrix costs less than one profile does.
_MANY = 0.25
# Up to this many columns and entries it costs at most what five profiles save, and a tenth of a
# second. A profile that moves a covariate is seldom the only one, so it is worth that too.
_FEW_COLUMNS, _FEW_ENTRIES = 1000, 5 * 10**6
# With more columns for each row, most of the matrix would never be read.
_COLUMNS_PER_ROW = 2


def is_worth_gram(model: OutcomeModel, z: Floats) -> bool:
    """``z`` is in standard units, where the mean profile is zero."""
    n, p = model.span.columns.shape
    error = np.linalg.norm(z[model.span.positions]) / np.sqrt(n)
    far = np.count_nonzero(np.abs(np.delete(z, model.span.positions)) > _FAR * error)
    cheap = p <= _FEW_COLUMNS and n * p <= _FEW_ENTRIES
    return bool(far > (0 if cheap else _MANY * p)) and p <= _COLUMNS_PER_ROW * n
