"""The last step of both builders: check the finished arrays, and make the design."""

from collections.abc import Iterable

import numpy as np

from hqte._data.columns import require_finite
from hqte._data.design import Design
from hqte._data.matrices import columns_equal_to, nonfinite_columns
from hqte._data.messages import Note, merge_notes
from hqte._data.selection import Selection
from hqte._data.variables import Variables
from hqte._typing import Floats


def assemble(
    selection: Selection,
    endog: Floats,
    exog: Floats,
    variables: Variables,
    *,
    endog_name: str,
    exog_names: list[str],
    treatment_name: str,
    notes: Iterable[Note] = (),
) -> Design:
    """The design, unless a value is not finite or a covariate gives the answer away."""
    require_finite(endog, f"The outcome {endog_name!r}")
    for column in nonfinite_columns(exog):
        require_finite(exog[:, column], f"The covariate {exog_names[column]!r}")

    treated = selection.treated
    forbidden = [("treatment", treated), ("treatment", ~treated), ("outcome", endog)]
    for role, values in forbidden:
        copies = columns_equal_to(exog, values.astype(np.float64))
        if copies and values.min() != values.max():
            raise ValueError(
                f"The covariate {exog_names[copies[0]]!r} is the {role} over again. "
                "Remove it from the covariates."
            )
    return Design(
        endog=endog,
        exog=exog,
        treated=treated,
        weights=selection.weights,
        endog_name=endog_name,
        exog_names=tuple(exog_names),
        treatment_name=treatment_name,
        arm_labels=selection.arm_labels,
        notes=merge_notes([*selection.notes, *notes]),
        rows=selection.rows,
        variables=variables,
    )
