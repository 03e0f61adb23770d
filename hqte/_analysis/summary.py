"""What the printed summary says."""

from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary

from hqte._analysis.frames import statistics
from hqte._analysis.hypotheses import null_in_words
from hqte._analysis.notices import merge_concerns, name_profiles
from hqte._analysis.view import View
from hqte._data.sample import ARM_NAMES
from hqte._inference.covariance import EFFECT, student_factor
from hqte._inference.integrals import integrate
from hqte._inference.uniform import DEFAULT_REPS, uniform_test
from hqte._levels import format_level
from hqte._report import blocks
from hqte._report.tables import EscapedSummary, Table

SUMMARY_NULLS = ("zero", "constant")


def summarize(view: View, yname: Any, xname: Any, title: Any, alpha: float) -> Summary:
    """The facts of the fit, the estimates of each profile with their tests, and the notes."""
    names = blocks.row_names(xname, view.param_names)
    table = statistics(view.curves.estimate.ravel(), view.curves.std_error.ravel(), alpha)
    if len(view.settings.tau) == 1:
        body = [blocks.coefficient_table(names, table, alpha)]
    else:
        body = _blocks_by_profile(view, names, table, alpha)
    return EscapedSummary([_facts(view, yname, title), *body], _notes(view))


def _facts(view: View, yname: Any, title: Any) -> Table:
    model, labels = view.description, view.labels
    (control, treated), (n_control, n_treated) = model.arm_labels, model.arm_sizes
    if view.curve == EFFECT:
        default_title, arms = "Heterogeneous Quantile Treatment Effect", f"{treated} vs {control}"
    else:
        default_title = f"Conditional Quantiles of the {ARM_NAMES[view.curve].title()} Arm:"
        arms = model.arm_labels[view.curve]
    left = {
        "Dep. Variable": str(model.endog_name if yname is None else yname),
        "Treatment": f"{model.treatment_name} ({arms})",
        "Method": view.settings.method,
        "Profile": labels[0] if len(labels) == 1 else f"{len(labels)} profiles",
    }
    right = {
        "No. Observations": str(view.nobs),
        "Treated / Control": f"{n_treated} / {n_control}",
        "No. Regressors": str(len(model.exog_names)),
        "Covariance Type": view.analysis.specification.covariance.cov_type,
    }
    return blocks.facts_table(
        f"{default_title} Results" if title is None else str(title), left, right
    )


def _blocks_by_profile(
    view: View, names: list[str], table: np.ndarray, alpha: float
) -> list[Table]:
    n_levels, seed = len(view.settings.tau), view.settings.seed
    averages = statistics(*integrate(view.curves, None, None, None, average=True), alpha)
    tests = {
        null_in_words(view, null): uniform_test(
            view.curves, null, over="tau", reps=DEFAULT_REPS, seed=seed
        )
        for null in SUMMARY_NULLS
    }
    tables = []
    for k in view.curves.profiles:
        own = slice(k * n_levels, (k + 1) * n_levels)
        rows = np.vstack([table[own], averages[k]])
        outcomes = [(null, test.statistic[k], test.pvalue[k]) for null, test in tests.items()]
        tables += [
            blocks.coefficient_table([*names[own], "average"], rows, alpha, ruled_last_row=True),
            blocks.uniform_test_table(f"H0, at all {n_levels} levels", outcomes),
        ]
    return tables


def _notes(view: View) -> list[str]:
    tau = view.settings.tau
    reading = "Intervals are pointwise."
    if len(tau) > 1:
        span = f"[{format_level(tau[0])}, {format_level(tau[-1])}]"
        reading += f' "average" is the mean {view.quantity} over {span}.'
    weights = ["Rows have sampling weights."] if view.description.weighted else []
    warned = [note.text for note in (*view.description.notes, *merge_concerns(view.analysis))]
    return [reading, *weights, *_covariance_note(view), *warned, *_crossing_notes(view)]


def _covariance_note(view: View) -> list[str]:
    options = view.analysis.specification.covariance
    if options.cov_type == "analytic":
        return []
    units = "rows within arms" if options.n_clusters is None else f"{options.n_clusters} clusters"
    source = units if options.reps is None else f"{options.reps} bootstrap resamples of {units}"
    df = float(view.curves.df.min())
    return [
        f"Standard errors are from {source}. They have {df:.1f} degrees of freedom or more, and "
        f"are widened for that by up to {student_factor(df) - 1:.1%}."
    ]


def _crossing_notes(view: View) -> list[str]:
    notes = []
    for arm in view.arms:
        drops = np.array([fit.arms[arm].diagnostics["crossing"] for fit in view.analysis.fits])
        crossed = [label for label, own in zip(view.labels, drops > 0, strict=True) if own.any()]
        if crossed:
            notes.append(
                f"The {ARM_NAMES[arm]} arm's fitted quantiles cross, by at most "
                f"{np.nanmax(drops):.3g} ({name_profiles(crossed)}). They are not rearranged; "
                "diagnostics has the levels."
            )
    return notes
