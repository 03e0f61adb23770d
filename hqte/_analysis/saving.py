"""Results as JSON and arrays. The names written here are the saved format: never change one."""

from dataclasses import replace
from typing import Any

import numpy as np

from hqte._analysis.records import (
    DIAGNOSTIC_TYPES,
    Analysis,
    ArmEstimate,
    Description,
    Specification,
)
from hqte._analysis.view import View
from hqte._arguments import check_flag
from hqte._data.sample import ARM_NAMES
from hqte._estimators.records import Settings
from hqte._inference.covariance import condense
from hqte._report import archive
from hqte._typing import Floats

CURVE_NAMES = (*ARM_NAMES, "effect")
TUNING_NAMES = ("lam", "gamma", "bandwidth", "support")
DESIGN_PREFIX = "design/"


def save(view: View, fname: archive.PathLike, remove_data: bool) -> None:
    """Write the results, and unless they are removed, the data for further profiles."""
    analysis, design, data_arrays = view.analysis, None, {}
    if check_flag("remove_data", remove_data):
        analysis = _without_rows(analysis)
    elif view.fitter is not None:
        data = view.fitter.data
        design, design_arrays = data.design.to_state()
        data_arrays = {DESIGN_PREFIX + name: array for name, array in design_arrays.items()}
        if data.clusters is not None:
            data_arrays["clusters"] = data.clusters.astype(np.int64)
    content = {
        **_specification(analysis.specification),
        "curve": CURVE_NAMES[view.curve],
        "profiles": list(analysis.labels),
        "concerns": [
            [[c.kind, c.finding, c.remedy] for c in fit.concerns] for fit in analysis.fits
        ],
        "smoothed": analysis.fits[0].error.score_cov is not None,
        "cross_validated": [[bool(a.cross_validation) for a in fit.arms] for fit in analysis.fits],
        "design": design,
    }
    archive.write(fname, content, _arrays(analysis) | data_arrays)


def _without_rows(analysis: Analysis) -> Analysis:
    nothing = np.empty((1, 0))

    def strip(arm: ArmEstimate) -> ArmEstimate:
        return replace(arm, density=nothing, balancing_weights=nothing)

    errors = condense([fit.error for fit in analysis.fits])
    fits = [
        replace(fit, arms=(strip(fit.arms[0]), strip(fit.arms[1])), error=error)
        for fit, error in zip(analysis.fits, errors, strict=True)
    ]
    return replace(analysis, fits=tuple(fits))


def _specification(specification: Specification) -> dict[str, Any]:
    covariance = specification.covariance
    return {
        "model": _model(specification.description),
        "options": _options(specification.settings),
        "covariance": {
            "cov_type": covariance.cov_type,
            "n_clusters": covariance.n_clusters,
            "reps": covariance.reps,
        },
    }


def _model(description: Description) -> dict[str, Any]:
    return {
        "endog_name": description.endog_name,
        "exog_names": description.exog_names,
        "treatment_name": description.treatment_name,
        "arm_labels": description.arm_labels,
        "arm_sizes": description.arm_sizes,
        "formula": description.formula,
        "weighted": description.weighted,
        "notes": [[note.category.__name__, note.text] for note in description.notes],
    }


def _options(settings: Settings) -> dict[str, Any]:
    return {
        "tau": settings.tau,
        "method": settings.method,
        **{name: [getattr(arm, name) for arm in settings.tuning] for name in TUNING_NAMES},
        "keep": settings.keep,
        "solver": settings.solver,
        "maxiter": settings.maxiter,
        "seed": settings.seed,
    }


def _arrays(analysis: Analysis) -> dict[str, np.ndarray]:
    """Each array but the shared ``score_cov`` has the profiles along its first axis."""
    errors = [fit.error for fit in analysis.fits]
    arrays = {"z": analysis.z, "df": _stack([error.df for error in errors])}
    if errors[0].score_cov is not None:
        arrays["score_cov"] = errors[0].score_cov
    for d, arm_name in enumerate(ARM_NAMES):
        arms = [fit.arms[d] for fit in analysis.fits]
        own = {
            "estimate": _stack([arm.estimate for arm in arms]),
            "pilot": _stack([arm.pilot for arm in arms]),
            "density": _stack([arm.density for arm in arms]),
            "balancing_weights": _stack([arm.balancing_weights for arm in arms]),
            "loadings": _stack([error.loadings[d] for error in errors]),
            "scores": _stack([error.scores[d] for error in errors]),
        }
        for name in DIAGNOSTIC_TYPES:
            own[f"diagnostics/{name}"] = _stack([arm.diagnostics[name] for arm in arms])
        for k, arm in enumerate(arms):
            for level, path in enumerate(arm.cross_validation):
                own[f"cv/{k}/{level}"] = _stack([path.gamma, path.loss, path.loss_error])
        arrays |= {f"{arm_name}/{name}": array for name, array in own.items()}
    return arrays


def _stack(arrays: list[Floats]) -> Floats:
    return np.array(np.broadcast_arrays(*arrays), dtype=np.float64, order="C")
