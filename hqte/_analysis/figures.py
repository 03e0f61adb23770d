"""What each plot shows, and its wording."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from hqte._analysis import balance
from hqte._analysis.view import View
from hqte._arguments import check_alpha, check_choice
from hqte._data.sample import ARM_NAMES
from hqte._inference.covariance import EFFECT
from hqte._inference.pointwise import pointwise_intervals
from hqte._inference.uniform import DEFAULT_REPS, uniform_band
from hqte._report import curve_plots, diagnostic_plots
from hqte._report.curve_plots import CurveSet
from hqte._report.diagnostic_plots import LossPath

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BANDS = {
    "both": ("uniform", "pointwise"),
    "uniform": ("uniform",),
    "pointwise": ("pointwise",),
    None: (),
}
ARMS_ALPHA = 0.05  # arm(d).plot offers any other level


def plot(view: View, profile: Any, alpha: float, band: str | None, ax: Any) -> "Figure":
    view, outcome = view.select(profile), view.description.endog_name
    is_effect = view.curve == EFFECT
    return curve_plots.plot_curves(
        view.curves.tau,
        _curve_set(view, check_alpha(alpha), check_choice("band", band, BANDS)),
        titles=_titles(view),
        ylabel=f"Effect on {outcome}"
        if is_effect
        else f"{view.quantity.capitalize()} of {outcome}",
        confidence=_percent(alpha),
        zero_line=is_effect,
        ax=ax,
    )


def plot_arms(view: View, profile: Any, ax: Any) -> "Figure":
    view = view.select(profile)
    return curve_plots.plot_arm_curves(
        view.curves.tau,
        [_curve_set(replace(view, curve=d), ARMS_ALPHA, "uniform") for d in (0, 1)],
        titles=_titles(view),
        arm_names=_arm_names(view),
        ylabel=f"Quantile of {view.description.endog_name}",
        confidence=_percent(ARMS_ALPHA),
        ax=ax,
    )


def plot_balance(view: View, profile: Any, ax: Any) -> "Figure":
    view, data = view.select(profile), view.data_for("plot_balance()")
    spread = balance.pooled_spread(data)
    if not spread.any():
        raise ValueError("No column of the design varies, so there is no balance to plot.")
    profiles = zip(view.analysis.fits, view.analysis.z, strict=True)
    return diagnostic_plots.plot_balance(
        [balance.measure(data, fit, z, spread) for fit, z in profiles],
        columns=[view.description.exog_names[j] for j in spread.nonzero()[0]],
        titles=_titles(view),
        arm_names=_arm_names(view),
        ax=ax,
    )


def plot_cov(view: View, profile: Any, ax: Any) -> "Figure":
    view = view.select(profile)
    matrices = [view.nobs * view.curves.covariance([k]) for k in view.curves.profiles]
    return diagnostic_plots.plot_covariances(view.curves.tau, matrices, titles=_titles(view), ax=ax)


def plot_cv(view: View, profile: Any, ax: Any) -> "Figure":
    view = view.select(profile)
    paths = [
        [
            LossPath(d, path.gamma, path.loss, path.loss_error, fit.arms[d].diagnostics["gamma"][j])
            for d in view.arms
            for j, path in enumerate(fit.arms[d].cross_validation)
        ]
        for fit in view.analysis.fits
    ]
    if not all(paths):
        raise ValueError(
            "gamma was not chosen by cross-validation here, so there is no path to plot. "
            "Fit with gamma='1se', '2se' or 'min'."
        )
    if not any(path.gamma.any() for panel in paths for path in panel):
        raise ValueError(
            "Every column is balanced exactly here, so gamma plays no part and there is no path "
            "to plot."
        )
    return diagnostic_plots.plot_loss_paths(
        paths, titles=_titles(view), arm_names=_arm_names(view), ax=ax
    )


def _curve_set(view: View, alpha: float, band: str | None) -> CurveSet:
    limits = {
        kind: uniform_band(view.curves, alpha, over="tau", reps=DEFAULT_REPS, seed=view.seed(None))
        if kind == "uniform"
        else pointwise_intervals(view.curves, alpha)
        for kind in BANDS[band]
    }
    return CurveSet(view.curves.estimate, limits)


def _titles(view: View) -> list[str]:
    return ["Mean profile" if label == "mean" else label for label in view.labels]


def _arm_names(view: View) -> list[str]:
    """Control and Treated, with the treatment's own labels where those say more."""
    labels = view.description.arm_labels
    if labels in (("0", "1"), ("False", "True")):
        return [name.capitalize() for name in ARM_NAMES]
    return [f"{name.capitalize()} ({label})" for name, label in zip(ARM_NAMES, labels, strict=True)]


def _percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"
