"""The last step of both builders: check the finished arrays, and make the design."""

from collections.abc import Iterable

import numpy as np

from hqte._data.covariates import Variables
from hqte._data.design import Design
from hqte._data.frames import require_finite
from hqte._data.matrices import columns_equal_to, nonfinite_columns
from hqte._data.messages import Note, merge_notes
from hqte._data.roles import code_event, code_instrument, code_limits
from hqte._data.sample import Names, Sample
from hqte._data.selection import Selection
from hqte._matrix import Dense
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

    treated, roles = selection.treated, selection.roles
    endog, limits = code_limits(roles, endog, endog_name, treated)
    sample = Sample(
        endog,
        Dense(exog),
        treated,
        tuple(exog_names),
        selection.weights,
        event=code_event(roles["event"], treated) if "event" in roles else None,
        lower=limits.get("lower"),
        upper=limits.get("upper"),
        instrument=code_instrument(roles["instrument"]) if "instrument" in roles else None,
    )
    _refuse_copies(sample, exog)
    role_names = {role: column.name for role, column in roles.items()}
    names = Names(endog_name, treatment_name, selection.arm_labels, role_names)
    return Design(sample, selection.rows, variables, names, merge_notes([*selection.notes, *notes]))


def _refuse_copies(sample: Sample, exog: Floats) -> None:
    masks = {"treatment": sample.treated, "instrument": sample.instrument, "event": sample.event}
    forbidden = [(role, v) for role, m in masks.items() if m is not None for v in (m, ~m)]
    for role, values in [*forbidden, ("outcome", sample.endog)]:
        copies = columns_equal_to(exog, values.astype(np.float64))
        if copies and values.min() != values.max():
            raise ValueError(
                f"The covariate {sample.column_names[copies[0]]!r} is the {role} over again. "
                "Remove it from the covariates."
            )
