"""For each finding's code: its class of warning, what follows from it, and its words.

A text is filled with the finding's figures. ``{at}`` stands for its levels, as in "tau = 0.5".
"""

from typing import Literal, NamedTuple

Kind = Literal["density", "balance", "convergence", "method"]
# A note stands below the summary; a warning is also raised; "nan" also blanks the estimates.
Consequence = Literal["note", "warning", "nan"]


class Wording(NamedTuple):
    kind: Kind
    consequence: Consequence
    text: str  # names the arm, the levels or columns, and the measured value
    remedy: str
    public: str | None = None  # for a file without data, if the text has a row's label or value


_NEARER = "Use levels nearer to 0.5."
_UNHARMED = "Those levels are NaN; the others, and their band, are unharmed."
_COMMONER = "Ask for a profile that is common in all arms, or merge rare categories."
_EXTRAPOLATES = f"The estimates are NaN. {_COMMONER}"
_IN_TAIL = "only about {rows:.2g} rows of the {arm} arm lie in the tail beyond {at}"
_UNMATCHED_IN_PUBLIC = "{share:.0%} of the rows have no counterpart in the {arm} arm"
_UNMATCHED = _UNMATCHED_IN_PUBLIC + ": those where {part}"
_LEFT_OUT = (
    "Failed replicates are left out, which can make standard errors too small. "
    "Compare with the other values of cov_type."
)
_WEAK = (
    "the instrument is weak: it moves take-up by {share:.1%} (F = {f_statistic:.1f}), and the "
    "{smaller} arm's compliers are worth {rows:.1f} rows"
)
_POOL = "Estimate the effect of the instrument itself, or pool more rows."
_FINER = "The intervals are wide. Cluster at a finer level, if the design allows it."

WORDINGS = {
    # The outcome
    "thin tail": Wording("density", "warning", _IN_TAIL, f"The interval is wide. {_NEARER}"),
    "empty tail": Wording("density", "nan", _IN_TAIL, f"Levels with under 2 are NaN. {_NEARER}"),
    "policy on a mass point": Wording(
        "density",
        "warning",
        "at {at}, a policy's quantile lies on or beside a mass point of the outcome",
        "It has no standard error. Use objective='tail' or 'mean', which need no density.",
    ),
    "heavy weights": Wording(
        "density",
        "nan",
        "the sampling weights leave the {arm} arm too few rows at {at}: its {rows:,} count as "
        "{effective:.1f}, and the heaviest has {heaviest:.0%} of the weight",
        "Those levels are NaN. Check or trim the largest weights.",
    ),
    "uneven weights": Wording(
        "density",
        "nan",
        "uneven weights leave the {arm} arm too few rows at {at}: its {rows:,} count as "
        "{effective:.1f}",
        "Those levels are NaN. Trim the largest sampling weights, if there are any, or ask for "
        "population='overlap'.",
    ),
    "mass point": Wording(
        "density",
        "nan",
        "the {arm} arm has a mass point at {at}: {share:.0%} of {whose} are tied at {value:g}",
        "No density exists at a mass point, so those levels are NaN. Use fit_unconditional(), "
        "whose intervals cover there and whose distribution() gives the effect on the probability "
        "of that value.",
    ),
    "reaches mass point": Wording(
        "density",
        "nan",
        "too few rows of the {arm} arm lie near the profile's quantile at {at}, so its interval "
        "reaches {value:g}",
        "Those levels are NaN. Use levels nearer to 0.5, or a profile that more rows are like.",
    ),
    "bounds reach mass point": Wording(
        "density",
        "nan",
        "the bounds at {at} reach the {arm} arm's mass point at {value:g}",
        "Those bounds are NaN. Use levels further from it, or fit_unconditional().",
    ),
    "heap": Wording(
        "density",
        "nan",
        "{share:.0%} of the {arm} outcomes are heaped at their {end}, {value:g}, which bends the "
        "quantiles at {at}",
        "Those levels are NaN. If the outcome was cut off there, pass {role}={value:.10g} to the "
        "model. If the heap is real, fit_unconditional() allows for it.",
    ),
    "exact fit": Wording(
        "density",
        "nan",
        "the covariates determine the outcome exactly in the {arm} arm",
        "The estimates are NaN. Drop the covariates made from the outcome.",
    ),
    "no standard error": Wording(
        "density",
        "warning",
        "the effect has no positive standard error at {at}",
        "It has no test there. Choose levels at which the outcome varies.",
    ),
    # Support
    "no counterpart": Wording(
        "balance",
        "nan",
        _UNMATCHED,
        "The estimates are NaN. Ask for rows and values that all arms have, or for the rows that "
        "could be in any, with fit_unconditional(population='overlap'). If whole groups were "
        "assigned at random, pass cov_type='cluster'.",
        _UNMATCHED_IN_PUBLIC,
    ),
    "no counterpart, named": Wording(
        "balance",
        "nan",
        _UNMATCHED + ". For the others, take rest = {rest}",
        "The estimates are NaN. Ask fit(z=Profile.mean(where=rest)) or "
        "fit_unconditional(population=rest).",
        _UNMATCHED_IN_PUBLIC,
    ),
    "beyond the study": Wording(
        "balance",
        "nan",
        _UNMATCHED,
        "The estimates are NaN. Keep the target's rows that the study has rows like.",
        _UNMATCHED_IN_PUBLIC,
    ),
    "unbalanced": Wording(
        "balance", "nan", "no weighting of the {arm} arm matches it in {columns}", _EXTRAPOLATES
    ),
    "few rows": Wording(
        "balance",
        "warning",
        "at {at} it rests on too few rows of the {arm} arm, about {rows:.0f}, because of {columns}",
        f"The interval is wide. {_COMMONER}",
    ),
    "absent columns": Wording(
        "balance", "nan", "no row of the {arm} arm has {columns}", _EXTRAPOLATES
    ),
    "unmatched profile": Wording(
        "balance", "nan", "no rows match the profile in {columns}", _EXTRAPOLATES
    ),
    "rare contrast": Wording(
        "balance",
        "nan",
        "the estimate is NaN, because a handful of rows hold nearly all the variation of {columns}",
        "Merge rare categories, transform a long-tailed column, or name the column in keep.",
    ),
    "collinear contrast": Wording(
        "balance",
        "nan",
        "the estimate is NaN, because the {arm} arm has next to no variation, beyond that of the "
        "other columns, in {columns}",
        "Merge rare categories, transform a long-tailed column, or name the column in keep.",
    ),
    "outside range": Wording(
        "balance",
        "nan",
        "the {arm} arm's fitted quantile at {at} reaches {worst:.4g}, far outside the outcome's "
        "range, {low:.6g} to {high:.6g}",
        "Those levels are NaN. Move the profile toward the data, or transform the outcome, as "
        "with a logarithm.",
        "the {arm} arm's fitted quantile lies far outside the outcome's range",
    ),
    # The models
    "not converged": Wording(
        "convergence",
        "nan",
        "in the {arm} arm, a solver stopped early at {at}",
        "Those levels are NaN. Raise maxiter.",
    ),
    "collinear keep": Wording(
        "method",
        "warning",
        "the other columns in keep determine {columns}",
        "Such a column is not fitted, and changes no estimate. Leave it out; if it is a high "
        "power, centre the variable first.",
    ),
    "crossing": Wording(
        "method",
        "nan",
        "the {arm} arm's fitted quantiles cross by over {errors:g} standard errors at {at}",
        "Those levels are NaN. Move the profile toward the data, or use more flexible terms.",
    ),
    "not linear": Wording(
        "method",
        "nan",
        "the outcome is not linear in {columns}{scale}, which moves the effect at {at} by up to "
        "{errors:.1f} standard errors",
        "Those levels are NaN. Use learner='auto', or add such terms to the formula.",
    ),
    "vector not linear": Wording(
        "method",
        "nan",
        "the outcome is not linear in {columns}{scale}, which moves the effect at {at} by up to "
        "{errors:.1f} standard errors",
        "Those levels are NaN. Add such terms to the formula, or give the profile as values of "
        "variables or as Profile.mean, with learner='auto'.",
    ),
    "projection": Wording(
        "method",
        "note",
        "the outcome is not linear in the formula's columns, so a coefficient or a design vector "
        "stands for the least-squares projection of the rows' quantiles on them",
        "For the effect at given values, pass those by name.",
    ),
    "formula rejected": Wording(
        "method",
        "nan",
        "the outcome is not linear in the formula's columns, which this estimate trusts",
        "The estimates are NaN. Add the missing terms to the formula, or use learner='auto' and "
        "give the profile as values of variables or as Profile.mean.",
    ),
    "pattern": Wording(
        "method",
        "nan",
        "the models of outcome and treatment miss a pattern in {columns}, which biases the effect "
        "by about {bias:.2f} standard deviations of the noise",
        "The estimates are NaN. Try learner='boosting' or another regressor, or add the missing "
        "terms to the formula. If rows that are alike form groups, pass cov_type='cluster'.",
    ),
    # Censoring
    "hidden quantile": Wording(
        "density",
        "nan",
        "the {arm} arm's quantile is not identified at {at}: the {end} level that can be had is "
        "{level}",
        _UNHARMED,
    ),
    "hidden tail": Wording(
        "density",
        "nan",
        "censoring hides a part of the {arm} arm's {side} tail",
        "Its mean is NaN. Ask for a smaller share, or for the other side.",
    ),
    "hidden rows": Wording(
        "density",
        "warning",  # each arm has blanked its own levels
        "the effect is not identified at {at}, where censoring hides the quantile of over a third "
        "of the rows: {reach}",
        _UNHARMED,
    ),
    "hidden group": Wording(
        "density",
        "nan",
        "at {at}, the estimate rests on a group of {arm} rows whose quantile censoring hides",
        "Those levels are NaN. Merge rare categories, leave the group out of the profile, or use "
        "other levels or fit_unconditional().",
    ),
    "mostly extrapolated": Wording(
        "method",
        "nan",
        "at {at}, {share:.0%} of the {arm} arm's average quantile comes from rows whose own is "
        "hidden by censoring",
        "Those levels are NaN. Fit the outcome's logarithm, whose average a few rows cannot sway, "
        "or use fit_unconditional().",
    ),
    "rows out of sight": Wording(
        "method",
        "note",
        "the slopes and tests leave out {share:.0%} of the rows, whose quantiles censoring hides",
        "Levels that are further from the limit leave more rows in sight.",
    ),
    "edge of follow-up": Wording(
        "density",
        "warning",
        "the {arm} arm's interval at {at} reaches the limit of what censoring leaves visible",
        "Another sample might not identify that level. Prefer levels further from it.",
    ),
    # Instruments
    "weak instrument": Wording(
        "method", "nan", _WEAK, f"The estimates are NaN. {_POOL} fit_unconditional() allows for it."
    ),
    "weak instrument, inverted": Wording(
        "method",
        "warning",
        _WEAK,
        f"The intervals invert tests that allow for this, and may be infinite. {_POOL}",
    ),
    "reversed instrument": Wording(
        "method",
        "nan",
        "the instrument lowers take-up, by {share:.1%} of the rows",
        "The estimates are NaN. If it discourages everyone alike, reverse it, as in "
        "instrument=data.z == 0.",
    ),
    "contradicted instrument": Wording(
        "method",
        "nan",
        "the data contradict the instrument: in the {arm} arm, outcomes from {low:.4g} to "
        "{high:.4g} would need a negative share of compliers (t = {t:.1f})",
        "The estimates are NaN. The instrument affects the outcome directly, is confounded, or "
        "turns some rows away from treatment.",
        "the {arm} arm's outcomes contradict the instrument (t = {t:.1f})",
    ),
    "few compliers": Wording(
        "density",
        "nan",
        "too few of the {arm} arm's rows are compliers like the profile to locate the quantile at "
        "{at}",
        "Those levels are NaN. Use levels nearer to 0.5, or a broader profile.",
    ),
    "instrument's overlap": Wording(
        "balance",
        "nan",
        "the instrument is hardly ever {value} in {share:.0%} of the rows: those where {part}",
        "The estimates are NaN. Ask only for rows in which the instrument can take both values.",
        "the instrument is hardly ever {value} in {share:.0%} of the rows",
    ),
    # Sampling
    "few clusters": Wording(
        "method", "warning", "the {arm} arm lies in only {count} clusters", _FINER
    ),
    "few degrees of freedom": Wording(
        "method",
        "warning",
        "the variance has only {df:.1f} degrees of freedom: a few clusters dominate, or covariates "
        "that are constant within clusters use them up",
        _FINER,
    ),
    "replicates failed": Wording(
        "method",
        "warning",
        "{count} of {reps} bootstrap replicates failed, most often thus: {error}",
        _LEFT_OUT,
        "{count} of {reps} bootstrap replicates failed",
    ),
    "replicates lack levels": Wording(
        "method",
        "warning",
        "up to {count} of {reps} bootstrap replicates have no estimate at {at}",
        _LEFT_OUT,
    ),
    "replicates not converged": Wording(
        "convergence",
        "warning",
        "a solver stopped early in {count} of {reps} bootstrap replicates",
        "Raise maxiter.",
    ),
    # The article's methods
    "fits touch": Wording(
        "density",
        "warning",
        "in the {arm} arm at {at}, the fits at tau - {h:.2g} and tau + {h:.2g} touch or cross in "
        "{share:.0%} of rows, so the outcome's overall spread stands in for the density",
        "Distrust that level, or try a larger bandwidth or fewer columns.",
    ),
    "singular hessian": Wording(
        "balance",
        "nan",
        "in the {arm} arm at {at}, some fitted columns are empty, collinear or too rare to have a "
        "density, and the profile depends on them",
        "Those levels are NaN. Drop those columns, or change the profile.",
    ),
    "printed errors": Wording(
        "method",
        "warning",
        "the article's formula for the standard errors ignores shrinkage and selection, so its "
        "intervals cover far less often than stated",
        "It is for replication. For inference, leave cov_type out.",
    ),
}
