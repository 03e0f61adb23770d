"""What both builders share: choose the rows, and make the design from the finished arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hqte._data.covariates import Covariates, Variables
from hqte._data.design import Design
from hqte._data.frames import KeptRows, as_floats, distinct_names, is_missing, require_finite
from hqte._data.gaps import Filling
from hqte._data.inspection import inspect
from hqte._data.matrices import nonfinite_columns
from hqte._data.messages import Note, count_rows, enumeration, listing, merge_notes, quote
from hqte._data.roles import OTHER_ARM, UNKNOWN_ARM, Arms, RoleColumn, code_roles
from hqte._data.sample import ROLES, Names, Sample
from hqte._matrix import Matrix, locked
from hqte._util.arrays import Floats, Mask
from hqte.exceptions import MissingValueWarning

FEWEST_IN_ARM = 10
MISSING = ("drop", "raise", "adjust")


@dataclass(frozen=True)
class Selection:
    """The rows of the sample, with their arms and other roles."""

    keep: Mask  # among the rows that were offered
    rows: KeptRows
    arms: Arms
    roles: dict[str, RoleColumn]
    notes: list[Note]
    responded: Mask  # among the rows kept
    filling: Filling

    @property
    def key(self) -> tuple[bytes, bytes]:
        """It is the same for outcomes that can share their covariates.

        The indicators of filled gaps depend on who has the outcome.
        """
        return self.rows.kept.tobytes(), self.responded.tobytes() if self.filling.missing else b""


def select_rows(
    rows: KeptRows,
    arms: Arms,
    outcome_gaps: Mapping[str, Mask],
    covariate_gaps: Mapping[str, Mask],
    roles: Mapping[str, RoleColumn],
    missing: str,
) -> Selection:
    """Drop rows jointly over all inputs: third arms, missing values and weights of zero.

    The gaps tell in which of ``rows`` each variable of the outcome and each covariate is missing.
    """
    if not isinstance(missing, str) or missing not in MISSING:
        raise ValueError(f"missing must be 'drop', 'raise' or 'adjust', not {quote(missing)}.")
    outcome_gaps = dict(outcome_gaps)
    if "event" in roles:  # a time tells nothing without its status
        outcome_gaps[roles["event"].name] = is_missing(roles["event"].values)
    adjustable = dict(outcome_gaps)
    for name, gap in covariate_gaps.items():
        adjustable[name] = gap | adjustable.get(name, False)
    gaps = {} if missing == "adjust" else dict(adjustable)
    gaps[arms.name] = (arms.codes == UNKNOWN_ARM) | gaps.get(arms.name, False)
    for role, column in roles.items():
        if role != "event":
            name = role if role == "weights" else column.name
            gaps[name] = is_missing(column.values) | gaps.get(name, False)

    eligible = arms.codes != OTHER_ARM
    counts = {name: int(n) for name, gap in gaps.items() if (n := (gap & eligible).sum())}
    _refuse_empty([name for name, count in counts.items() if count == eligible.sum()])
    incomplete = eligible & np.any(list(gaps.values()), axis=0)
    dropped = []
    if incomplete.any():
        worst_first = sorted(counts, key=counts.__getitem__, reverse=True)
        culprits = enumeration(f"{name!r} ({counts[name]:,})" for name in worst_first)
        if missing == "raise":
            raise ValueError(
                f"Values are missing in {count_rows(int(incomplete.sum()))}: {culprits}. Pass "
                "missing='drop' to leave those rows out, or missing='adjust' to keep them."
            )
        text = f"Dropped {_by_arm(incomplete, arms)} with missing values in {culprits}."
        if missing == "drop" and counts.keys() & adjustable.keys():
            text += " missing='adjust' keeps rows that lack a covariate or the outcome."
        dropped.append(text)

    keep = eligible & ~incomplete
    if "weights" in roles:
        weights = as_floats(roles["weights"].values, "weights")
        _check_weights(weights[keep])
        if (weightless := keep & (weights == 0)).any():
            dropped.append(f"Dropped {_by_arm(weightless, arms)} with a weight of zero.")
            keep &= ~weightless
    responded = ~np.any(list(outcome_gaps.values()), axis=0)
    for name, members in arms.members.items():
        if not (members & keep).any():
            raise ValueError(" ".join([f"No {name} rows are left.", *dropped]))
        if not (members & keep & responded).any():
            raise ValueError(f"The outcome is missing in every {name} row.")
    to_fill = {name: gap[keep] for name, gap in covariate_gaps.items() if (gap & keep).any()}
    _refuse_empty([name for name, gap in to_fill.items() if gap.all()])
    _refuse_small_arms(arms.where(keep & responded))
    return Selection(
        keep=keep,
        rows=rows.where(keep),
        arms=arms.where(keep),
        roles={role: column.where(keep) for role, column in roles.items()},
        notes=[Note(MissingValueWarning, text) for text in dropped] + arms.notes,
        responded=responded[keep],
        filling=Filling.of(to_fill, arms.where(keep).members, responded[keep]),
    )


class Coded(NamedTuple):
    """The covariates of a `Selection`, as columns."""

    exog: Matrix
    names: tuple[str, ...]
    variables: Variables
    notes: Sequence[Note]

    @classmethod
    def of(
        cls,
        selection: Selection,
        exog: Matrix,
        names: list[str],
        variables: Variables,
        notes: Sequence[Note] = (),
    ) -> "Coded":
        """Any gaps in ``exog`` are filled already, and get their indicators here."""
        for column, values in nonfinite_columns(exog):
            require_finite(values, f"The covariate {names[column]!r}")
        filling = selection.filling
        weights = selection.roles.get("weights")
        return cls(
            locked(filling.appended_to(exog)),
            tuple(distinct_names([*names, *filling.columns])),
            replace(
                variables, gaps=filling.gaps(len(names)), weights=weights.name if weights else None
            ),
            notes,
        )


def assemble(selection: Selection, endog: Floats, endog_name: str, coded: Coded) -> Design:
    """The design, unless an outcome is not finite or a covariate gives the answer away."""
    require_finite(endog[selection.responded], f"The outcome {endog_name!r}")
    endog = np.where(selection.responded, endog, np.nan)
    arms = selection.arms
    sample = Sample(
        exog=coded.exog,
        column_names=coded.names,
        arm=arms.codes,
        arm_labels=arms.labels,
        categories=tuple(coded.variables.categories()),
        **code_roles(selection.roles, endog, endog_name, arms, selection.rows.labels),
    )
    findings = inspect(Covariates(sample, selection.rows, coded.variables), endog_name)
    role_names = {role: column.name for role, column in selection.roles.items() if role in ROLES}
    names = Names(endog_name, arms.name, role_names)
    notes = merge_notes([*selection.notes, *selection.filling.notes, *coded.notes, *findings])
    return Design(sample, selection.rows, coded.variables, names, notes)


def _refuse_small_arms(arms: Arms) -> None:
    """Among several arms, a stray label would otherwise become one, and spoil the fit of all."""
    sizes = dict(zip(arms.labels, np.bincount(arms.codes).tolist(), strict=True))
    small = [f"{name!r} ({count_rows(n)})" for name, n in sizes.items() if n < FEWEST_IN_ARM]
    if small and len(sizes) > 2:
        raise ValueError(
            f"Each arm needs at least {FEWEST_IN_ARM} rows, and the treatment {arms.name!r} has "
            f"fewer in {enumeration(small)}. Correct or merge those labels, or pick the other "
            "arms with treated=[...]."
        )


def _refuse_empty(names: list[str]) -> None:
    if names:
        raise ValueError(
            f"Every value is missing in {listing(names)}, so no row would be left. Drop such "
            "columns, as with data.dropna(axis=1, how='all'). If the lines of a CSV file end in "
            "a separator that its header lacks, read it with index_col=False."
        )


def _check_weights(weights: Floats) -> None:
    require_finite(weights, "weights")
    if negative := int((weights < 0).sum()):
        raise ValueError(
            f"weights is negative in {count_rows(negative)} (down to {weights.min():g}). "
            "Sampling weights must be positive, or zero to leave a row out."
        )


def _by_arm(rows: Mask, arms: Arms) -> str:
    counts = [f"{(rows & members).sum():,} {name}" for name, members in arms.members.items()]
    counts = [*counts[1:], counts[0]]
    if unknown := (rows & (arms.codes == UNKNOWN_ARM)).sum():
        counts.append(f"{unknown:,} of unknown arm")
    return f"{count_rows(int(rows.sum()))} ({', '.join(counts)})"
