"""Labelled pandas objects. Each is built afresh, so that changing it changes no result."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from hqte._analysis.records import DIAGNOSTIC_TYPES, ArmEstimate
from hqte._analysis.view import View
from hqte._arguments import SeedLike
from hqte._inference import pointwise
from hqte._inference.uniform import uniform_band
from hqte._typing import Floats

SUMMARY_COLUMNS = ["coef", "std err", "z", "P>|z|", "Conf. Int. Low", "Conf. Int. Upp."]


def profile_index(labels: Sequence[str]) -> pd.Index:
    return pd.Index(list(labels), name="profile")


def cell_index(view: View, *, by_arm: bool = False) -> pd.MultiIndex:
    """(profile, tau) or (profile, tau, arm), in the user's order of profiles."""
    levels = [profile_index(view.labels), pd.Index(view.settings.tau, name="tau")]
    if by_arm:
        levels.append(pd.Index(view.arms, name="arm"))
    # Codes in increasing order keep lookups fast and quiet, though the labels are not sorted.
    codes = np.indices([len(level) for level in levels]).reshape(len(levels), -1)
    names = [level.name for level in levels]
    return pd.MultiIndex(levels=levels, codes=codes, names=names, verify_integrity=False)


def series(view: View, values: Floats) -> pd.Series:
    return pd.Series(values.flatten(), index=cell_index(view))


def pointwise_intervals(view: View, alpha: float) -> pd.DataFrame:
    limits = pointwise.pointwise_intervals(view.curves, alpha)
    return pd.DataFrame(limits.reshape(-1, 2), index=cell_index(view))


def uniform_intervals(
    view: View, alpha: float, over: str, reps: int, rng: SeedLike
) -> pd.DataFrame:
    limits = uniform_band(view.curves, alpha, over=over, reps=reps, seed=view.seed(rng))
    return pd.DataFrame(limits.reshape(-1, 2), index=cell_index(view))


def statistics(estimate: Floats, std_error: Floats, alpha: float) -> Floats:
    """The columns of a coefficient table, along a new last axis."""
    z = pointwise.standardize(estimate, std_error)
    columns = np.stack([estimate, std_error, z, pointwise.two_sided_pvalue(z)], axis=-1)
    limits = pointwise.limits(estimate, std_error, pointwise.normal_critical_value(alpha))
    return np.concatenate([columns, limits], axis=-1)


def summary_frame(view: View, alpha: float) -> pd.DataFrame:
    table = statistics(view.curves.estimate.ravel(), view.curves.std_error.ravel(), alpha)
    return pd.DataFrame(table, index=cell_index(view), columns=SUMMARY_COLUMNS)


def design_vectors(view: View) -> pd.DataFrame:
    columns = list(view.description.exog_names)
    return pd.DataFrame(view.analysis.z.copy(), index=profile_index(view.labels), columns=columns)


def joint_covariance(view: View) -> pd.DataFrame:
    matrix = view.curves.covariance(view.curves.profiles)
    return pd.DataFrame(matrix, index=cell_index(view), columns=cell_index(view), copy=False)


def covariance_function(view: View, profile: Any, other: Any) -> pd.DataFrame:
    others = None if other is None else [view.position(other, "other")]
    matrix = view.nobs * view.curves.covariance([view.position(profile)], others)
    levels = pd.Index(view.settings.tau, name="tau")
    return pd.DataFrame(matrix, index=levels, columns=levels.copy())


def diagnostics(view: View) -> pd.DataFrame:
    index = cell_index(view, by_arm=True)
    table = {"nobs": np.array(view.description.arm_sizes)[index.get_level_values("arm")]}
    for name, dtype in DIAGNOSTIC_TYPES.items():
        values = np.array([[arm.diagnostics[name] for arm in arms] for arms in _arms(view)])
        table[name] = values.swapaxes(1, 2).ravel().astype(dtype)
    return pd.DataFrame(table, index=index)


def pilot_params(view: View) -> pd.DataFrame:
    names = list(view.description.exog_names)
    values = np.array([[arm.pilot for arm in arms] for arms in _arms(view)]).swapaxes(1, 2)
    columns = cell_index(view, by_arm=True)
    return pd.DataFrame(values.reshape(-1, len(names)).T, index=names, columns=columns)


def by_row(view: View, field: Literal["density", "balancing_weights"]) -> pd.DataFrame:
    """A value for each row of the curve's arms, in the data's order."""
    data = view.data_for("densities" if field == "density" else field)
    values = np.empty((len(view.labels), len(view.settings.tau), view.nobs))
    rows = [data.rows_of(arm) for arm in view.arms]
    for k, arms in enumerate(_arms(view)):
        for arm, positions in zip(arms, rows, strict=True):
            values[k][:, positions] = getattr(arm, field)
    shown = np.sort(np.concatenate(rows))
    table = values.reshape(-1, view.nobs)[:, shown].T
    index = data.design.row_labels[shown]
    return pd.DataFrame(table, index=index, columns=cell_index(view), copy=False)


def _arms(view: View) -> list[list[ArmEstimate]]:
    return [[fit.arms[arm] for arm in view.arms] for fit in view.analysis.fits]
