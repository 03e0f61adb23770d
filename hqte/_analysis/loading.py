"""Results from a saved file, with every name, type and shape checked."""

from collections.abc import Mapping
from typing import Any, get_args

import numpy as np

from hqte import exceptions
from hqte._analysis.fitting import Fitter
from hqte._analysis.notices import CATEGORIES
from hqte._analysis.options import MAX_BOOTSTRAP_REPS, MIN_BOOTSTRAP_REPS, read_settings
from hqte._analysis.records import (
    DIAGNOSTIC_TYPES,
    Analysis,
    ArmEstimate,
    CovarianceOptions,
    CovType,
    Data,
    Description,
    ProfileFit,
    Specification,
)
from hqte._analysis.saving import CURVE_NAMES, DESIGN_PREFIX, TUNING_NAMES
from hqte._analysis.view import View
from hqte._arguments import check_choice, check_flag, check_integer
from hqte._data import Design, Note
from hqte._data.sample import ARM_NAMES
from hqte._estimators.records import Concern, CrossValidation, Settings
from hqte._inference.covariance import SamplingError
from hqte._report import archive
from hqte._typing import Floats

Arrays = Mapping[str, np.ndarray]

WARNING_NAMES = [name for name in exceptions.__all__ if name.endswith("Warning")]

# What valid JSON and arrays raise below, if they are not what was saved.
MALFORMED = (
    AttributeError,
    LookupError,
    OverflowError,
    TypeError,
    ValueError,
    exceptions.HQTEError,
)


def load(fname: archive.PathLike, namespace: Mapping[str, Any]) -> View:
    """Read results; ``namespace`` lends the formula any functions that it needs later."""
    content, arrays = archive.read(fname)
    try:
        specification = _specification(content)
        data = None if content["design"] is None else _data(content, arrays, namespace)
        if data is not None:
            _check_data_belong(data, specification)
        return View(
            _analysis(content, arrays, specification, has_rows=data is not None),
            None if data is None else Fitter(specification, data),
            CURVE_NAMES.index(check_choice("curve", content["curve"], CURVE_NAMES)),
        )
    except MALFORMED as error:
        raise archive.damaged(fname, error) from error


def _specification(content: Any) -> Specification:
    description = _description(content["model"])
    settings = _settings(content["options"], len(description.exog_names))
    cov_type, n_clusters, reps = map(content["covariance"].get, ("cov_type", "n_clusters", "reps"))
    cov_type = check_choice("cov_type", cov_type, get_args(CovType))
    if cov_type == "cluster" or n_clusters is not None:
        check_integer("n_clusters", n_clusters, 2)
    if cov_type == "bootstrap" or reps is not None:
        check_integer("reps", reps, MIN_BOOTSTRAP_REPS, MAX_BOOTSTRAP_REPS)
    return Specification(description, settings, CovarianceOptions(cov_type, n_clusters, reps))


def _description(model: Any) -> Description:
    n_control, n_treated = (check_integer("arm_sizes", n, 1, 2**53) for n in model["arm_sizes"])
    control, treated = _texts(model["arm_labels"])
    notes = [
        Note(getattr(exceptions, check_choice("A warning", category, WARNING_NAMES)), text)
        for category, text in map(_texts, model["notes"])
    ]
    return Description(
        endog_name=_text(model["endog_name"]),
        exog_names=_texts(model["exog_names"]),
        treatment_name=_text(model["treatment_name"]),
        arm_labels=(control, treated),
        arm_sizes=(n_control, n_treated),
        formula=None if model["formula"] is None else _text(model["formula"]),
        weighted=check_flag("weighted", model["weighted"]),
        notes=tuple(notes),
    )


def _settings(options: Any, width: int) -> Settings:
    def read_positions(positions: Any, *, argument: str) -> tuple[int, ...]:
        return tuple(check_integer(argument, j, 0, width - 1) for j in positions)

    return read_settings(
        read_positions,
        **{name: options[name] for name in ("tau", "method", "keep", "solver", "maxiter")},
        **{name: dict(enumerate(options[name])) for name in TUNING_NAMES},
        rng=check_integer("seed", options["seed"]),
    )


def _data(content: Any, arrays: Arrays, namespace: Mapping[str, Any]) -> Data:
    own = {
        name.removeprefix(DESIGN_PREFIX): array
        for name, array in arrays.items()
        if name.startswith(DESIGN_PREFIX)
    }
    design = Design.from_state(content["design"], own, namespace)
    clustered = content["covariance"].get("n_clusters") is not None
    return Data(design, arrays["clusters"].astype(np.intp, casting="safe") if clustered else None)


def _check_data_belong(data: Data, specification: Specification) -> None:
    fits = Description.of(data.design) == specification.description
    if data.clusters is not None:
        codes = np.unique(data.clusters)
        fits &= data.clusters.shape == data.design.endog.shape
        fits &= codes[0] == 0 and codes[-1] + 1 == len(codes) == specification.covariance.n_clusters
    if not fits:
        raise ValueError("its data are not those of its results")


def _analysis(
    content: Any, arrays: Arrays, specification: Specification, has_rows: bool
) -> Analysis:
    labels = _texts(content["profiles"])
    if not 0 < len(labels) == len(set(labels)):
        raise ValueError("its profiles lack distinct labels")
    model, n_profiles = specification.description, len(labels)
    n_levels, width = len(specification.settings.tau), len(model.exog_names)

    def per_profile(name: str, *shape: int | None) -> Floats:
        return _array(arrays, name, (n_profiles, *shape))

    def arm(k: int, d: int) -> ArmEstimate:
        name, n_rows = ARM_NAMES[d], model.arm_sizes[d] if has_rows else 0
        density = per_profile(f"{name}/density", None, n_rows)[k]
        weights = per_profile(f"{name}/balancing_weights", None, n_rows)[k]
        if not {len(density), len(weights)} <= {1, n_levels}:
            raise ValueError("its densities or weights are not those of its levels")
        validated = range(n_levels if content["cross_validated"][k][d] else 0)
        paths = [_array(arrays, f"{name}/cv/{k}/{level}", (3, None)) for level in validated]
        return ArmEstimate(
            estimate=per_profile(f"{name}/estimate", n_levels)[k],
            pilot=per_profile(f"{name}/pilot", n_levels, width)[k],
            diagnostics={
                key: per_profile(f"{name}/diagnostics/{key}", n_levels)[k]
                for key in DIAGNOSTIC_TYPES
            },
            cross_validation=tuple(CrossValidation(*path) for path in paths),
            density=density,
            balancing_weights=weights,
        )

    loadings = [per_profile(f"{name}/loadings", n_levels, None) for name in ARM_NAMES]
    control_scores = per_profile("control/scores", n_levels, None)
    treated_scores = _array(arrays, "treated/scores", control_scores.shape)
    df = per_profile("df", len(CURVE_NAMES), n_levels)
    smoothed = content["smoothed"]
    score_cov = _array(arrays, "score_cov", (2, n_levels, n_levels)) if smoothed else None
    fits = [
        ProfileFit(
            (arm(k, 0), arm(k, 1)),
            SamplingError(
                (loadings[0][k], loadings[1][k]),
                (control_scores[k], treated_scores[k]),
                df[k],
                score_cov,
            ),
            tuple(map(_concern, content["concerns"][k])),
        )
        for k in range(n_profiles)
    ]
    return Analysis(specification, labels, per_profile("z", width), tuple(fits))


def _concern(entry: Any) -> Concern:
    kind, finding, remedy = _texts(entry)
    return Concern(check_choice("A concern", kind, CATEGORIES), finding, remedy)


def _array(arrays: Arrays, name: str, shape: tuple[int | None, ...]) -> Floats:
    """The floats of this name and shape, in which None stands for any length."""
    array = arrays[name]
    lengths = zip(array.shape, shape, strict=False)
    if array.ndim != len(shape) or any(wanted not in (None, found) for found, wanted in lengths):
        raise ValueError(f"{name} has the wrong shape")
    return array.astype(np.float64, casting="equiv", copy=False)


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError("a name is not text")
    return value


def _texts(values: Any) -> tuple[str, ...]:
    if not isinstance(values, list):
        raise TypeError("a list of names is not a list")
    return tuple(map(_text, values))
