"""Files of formats 1 and 2, read into today's records. Never change a name here.

They have no digest, so each value is checked against the others.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np

from hqte._data import Design
from hqte._data.messages import WITHHELD
from hqte._data.profiles.along import Axis
from hqte._data.target import Group, PopulationKind
from hqte._estimands.conditional import ArmDetails, ProfileDetails
from hqte._estimands.heterogeneity.modifiers import Modifiers, Screen
from hqte._estimands.heterogeneity.sorted import Sorting
from hqte._estimands.unconditional.fit import GroupDetails, Report
from hqte._findings.findings import Finding
from hqte._inference.effects import TWO_ARM_CURVES, Effects
from hqte._inference.estimates import Estimates, Part
from hqte._inference.inversion import FARTHEST, Inversion, QuantileSet
from hqte._inference.multiplicity import Tests
from hqte._nuisance.records import CrossValidation, Settings
from hqte._options import read_settings
from hqte._run import Description, Fit, Run
from hqte._storage import records
from hqte._storage.disclosure import every_level
from hqte._storage.public import public_modifiers
from hqte._storage.records import Arrays
from hqte._study.bootstrap import MAX_REPS, MIN_REPS
from hqte._study.sampling import Sampling
from hqte._util.arguments import check_choice, check_integer, read_levels
from hqte._util.arrays import Floats

ARMS = ("control", "treated")
CURVES = (*ARMS, "effect")
TUNING = ("lam", "gamma", "bandwidth", "support")
DIAGNOSTICS = (
    *("lam", "n_selected", "bandwidth", "n_clipped", "gamma"),
    *("imbalance", "ess", "converged", "crossing"),
)


@dataclass(frozen=True)
class _File:
    """What the reader of each kind's details starts from."""

    content: Any
    arrays: Arrays
    run: Run
    effects: Effects


def read(content: Any, arrays: Arrays, namespace: Mapping[str, Any]) -> Any:
    """The record that results of this kind now save."""
    _withhold_texts(content)
    if content["kind"] == "modifiers":
        return _modifiers(content["labels"], arrays)
    curve = check_choice("curve", content["curve"], CURVES)
    effects = _effects(content, arrays)
    run = _run(content, arrays, effects.tau, namespace)
    _check_widths(run, effects)
    readers = {"conditional": _profiles, "unconditional": _groups, "sorted": _sorting}
    details = readers[content["kind"]](_File(content, arrays, run, effects))
    return (Fit(run, effects, details),), (), ARMS.index(curve) if curve in ARMS else None


def upgrade(content: Any, arrays: Arrays) -> tuple[Any, Arrays]:
    """A file of format 1, which held conditional effects alone, as format 2 has them."""
    options = content["options"]
    tau = np.array(options["tau"], dtype=float)
    shape = len(content["profiles"]), len(tau)
    bridge = np.minimum.outer(tau, tau) - np.outer(tau, tau)
    kernels = floats(arrays, "score_cov", 2, *bridge.shape) if content["smoothed"] else [bridge] * 2
    scores = [floats(arrays, "control/scores", *shape, None)]
    scores.append(floats(arrays, "treated/scores", *scores[0].shape))
    # Each source of error has a factor, a kernel, and the curves that it belongs to.
    sources: list[tuple[Any, Any, list[str]]] = [(scores[1] - scores[0], None, ["effect"])]
    for d, arm in enumerate(ARMS):
        sources.append(
            (floats(arrays, f"{arm}/loadings", *shape, None), kernels[d], [arm, "effect"])
        )
        sources.append((scores[d], None, [arm]))

    # Without data, each arm's loadings were condensed to a column for each estimate.
    for arm, size in zip(ARMS, content["model"]["arm_sizes"], strict=True):
        width = size if content["design"] else min(size, shape[0] * shape[1])
        if content["covariance"]["cov_type"] == "analytic":
            floats(arrays, f"{arm}/loadings", *shape, width)

    added = {"tau": tau}
    parts = []
    for number, (factor, kernel, curves) in enumerate(s for s in sources if s[0].size):
        parts.append({"curves": curves, "has_kernel": kernel is not None, "exact": False})
        added |= {f"parts/{number}/factor": factor, f"parts/{number}/kernel": kernel}
    control, treated = (floats(arrays, f"{arm}/estimate", *shape) for arm in ARMS)
    added["effect/estimate"] = treated - control
    for c, curve in enumerate(CURVES):
        added[f"{curve}/df"] = floats(arrays, "df", shape[0], 3, shape[1])[:, c]

    notes = [dict(zip(("category", "text"), n, strict=True)) for n in content["model"]["notes"]]
    changed = {
        "kind": "conditional",
        "model": content["model"] | {"notes": notes},
        "seed": options["seed"],
        "options": options | {"learner": "linear"},
        "parts": parts,
        "concerns": [
            [dict(zip(("kind", "finding", "remedy"), each, strict=True)) for each in own]
            for own in content["concerns"]
        ],
        "added_terms": [[[], []]] * shape[0],
    }
    return content | changed, {**arrays, **added}


def _withhold_texts(content: Any) -> None:
    """Give a public wording to the warnings, which have none."""
    labels = content.get("labels", content)
    findings = [finding for own in content.get("concerns", []) for finding in own]
    for entry in [*labels["model"]["notes"], *labels.get("warnings", []), *findings]:
        entry["public"] = WITHHELD


def _effects(content: Any, arrays: Arrays) -> Effects:
    cells = records.read(tuple[str, ...], content["profiles"])
    tau = floats(arrays, "tau", None)
    findings = tuple(tuple(map(_finding, own)) for own in content["concerns"])
    if not 0 < len(cells) == len(set(cells)) == len(findings):
        raise ValueError("its profiles lack distinct labels, or their findings")
    if read_levels(tau) != tuple(tau):
        raise ValueError("its levels are out of order")
    shape = (len(cells), len(tau))
    parts = {name: list[Part]() for name in CURVES}
    for number, entry in enumerate(content["parts"]):
        name = f"parts/{number}"
        square = (len(tau), len(tau))
        kernel = floats(arrays, f"{name}/kernel", *square) if entry["has_kernel"] else None
        factor = floats(arrays, f"{name}/factor", *shape, None)
        for owner in entry["curves"]:
            parts[owner].append(Part(factor, kernel, records.read(bool, entry["exact"])))
    curves = []
    for name, own in parts.items():
        if not own:
            raise ValueError("its estimates have no errors")
        value, df = (floats(arrays, f"{name}/{member}", *shape) for member in ("estimate", "df"))
        curves.append(Estimates(cells, tau, value, df, tuple(own)).as_in_old_files())
    return Effects.stored(curves, findings)


def _finding(entry: Any) -> Finding:
    """One that lacks the key, as all of format 1 do, names its levels only in its text."""
    entry["text"] = entry.pop("finding")
    runs = re.findall(r"tau ?= ?(0\.\d+(?:, 0\.\d+)*)", entry["text"])
    levels = [float(level) for run in runs for level in run.split(",")]
    return records.read(Finding, {"levels": levels} | entry)


def _check_widths(run: Run, effects: Effects) -> None:
    """A factor has a column for each row, cluster or replicate, unless it is condensed."""
    sizes = run.description.arm_sizes
    sampling = run.sampling
    widths = {*sizes, sum(sizes), sampling.n_clusters or sum(sizes), sampling.reps or sum(sizes)}
    if run.design is None:
        size = effects.arms[0].value.size
        widths |= {min(width, most) for width in widths for most in (size, 2 * size)}
    for part in (part for curve in TWO_ARM_CURVES for part in effects.curve(curve).parts):
        only_marks_nan = part.factor.shape[2] == 1 and not np.nan_to_num(part.factor).any()
        if part.factor.shape[2] not in widths and not (part.exact or only_marks_nan):
            raise ValueError("a factor of its covariance has the wrong shape")


def _run(content: Any, arrays: Arrays, tau: Floats, namespace: Mapping[str, Any]) -> Run:
    description = records.read(Description, content["model"])
    for size in description.arm_sizes:
        check_integer("arm_sizes", size, 1, 2**53)
    settings = _settings(content, arrays, tau, description)
    sampling = records.read(Sampling, content["covariance"])
    if sampling.cov_type == "cluster" or sampling.n_clusters is not None:
        check_integer("n_clusters", sampling.n_clusters, 2)
    if sampling.cov_type == "bootstrap" or sampling.reps is not None:
        check_integer("reps", sampling.reps, MIN_REPS, MAX_REPS)
    if content["design"] is None:
        return Run(description, None, settings, sampling)
    design = Design.from_state(content["design"], _folder(arrays, "design/"), namespace)
    # A fit may add notes of its own, such as on its clusters.
    belongs = replace(Description.of(design), notes=description.notes) == description
    if sampling.n_clusters is not None:
        clusters = arrays["clusters"].astype(np.intp, casting="safe")
        sampling = replace(sampling, clusters=clusters)
        codes = np.unique(clusters)
        belongs &= clusters.shape == design.endog.shape
        belongs &= codes[0] == 0 and codes[-1] + 1 == len(codes) == sampling.n_clusters
    if not belongs:
        raise ValueError("its data are not those of its results")
    return Run(description, design, settings, sampling)


def _settings(content: Any, arrays: Arrays, tau: Floats, model: Description) -> Settings:
    def read_positions(positions: Any, *, argument: str) -> tuple[int, ...]:
        return tuple(check_integer(argument, j, 0, len(model.exog_names) - 1) for j in positions)

    seed = check_integer("seed", content["seed"], 0)
    if "options" in content:
        options = dict(content["options"])
        options |= {name: dict(enumerate(options[name])) for name in TUNING}
    else:
        options = {"tau": tau, "seed": seed, "learner": records.read(str, content["learner"])}
    settings = read_settings(read_positions, rng=options.pop("seed"), **options)
    if (settings.tau, settings.seed) != (tuple(tau), seed):
        raise ValueError("its options are not those of its results")
    if settings.regressors is not None:
        for task in _folder(arrays, "learner/"):
            values = floats(arrays, f"learner/{task}", sum(model.arm_sizes))
            settings.regressors.predictions[task] = values
    return settings


def floats(arrays: Arrays, name: str, *shape: int | None) -> Floats:
    """The floats of this name and shape, in which None stands for any length."""
    array = arrays[name]
    lengths = zip(array.shape, shape, strict=False)
    if array.ndim != len(shape) or any(wanted not in (None, found) for found, wanted in lengths):
        raise ValueError(f"{name} has the wrong shape")
    return array.astype(np.float64, casting="equiv", copy=False)


def _folder(arrays: Arrays, prefix: str) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}


def _profiles(file: _File) -> ProfileDetails:
    content = file.content
    arrays = file.arrays
    model = file.run.description
    n_profiles, n_levels = file.effects.arms[0].value.shape
    width = len(model.exog_names)
    facts = content.get("facts", [[[], []]] * n_profiles)
    captions = records.read(tuple[str, ...], content.get("captions", content["profiles"]))
    if len(captions) != n_profiles:
        raise ValueError("its captions are not those of its profiles")
    axis = records.read(Axis | None, content.get("axis"))
    if axis is not None and len(axis.values) * len(axis.subgroups) != n_profiles:
        raise ValueError("its axis is not that of its profiles")

    def arm(k: int, d: int) -> ArmDetails:
        def own(name: str, *shape: int | None) -> Floats:
            return floats(arrays, f"{ARMS[d]}/{name}", n_profiles, *shape)[k]

        n_rows = 0 if file.run.design is None else model.arm_sizes[d]
        by_row = {name: own(name, None, n_rows) for name in ("density", "balancing_weights")}
        if not set(map(len, by_row.values())) <= {1, n_levels}:
            raise ValueError("its densities or weights are not those of its levels")
        validated = range(n_levels if content["cross_validated"][k][d] else 0)
        paths = [floats(arrays, f"{ARMS[d]}/cv/{k}/{j}", 3, None) for j in validated]
        return ArmDetails(
            pilot=own("pilot", n_levels, width),
            diagnostics={name: own(f"diagnostics/{name}", n_levels) for name in DIAGNOSTICS},
            cross_validation=tuple(CrossValidation(*path) for path in paths),
            added_terms=records.read(tuple[str, ...], content["added_terms"][k][d]),
            facts=records.read(tuple[tuple[str, str], ...], facts[k][d]),
            **by_row,
        )

    arms = tuple((arm(k, 0), arm(k, 1)) for k in range(n_profiles))
    return ProfileDetails(floats(arrays, "z", n_profiles, width), arms, captions, axis=axis)


def _groups(file: _File) -> GroupDetails:
    content = file.content
    design = file.run.design
    kind: Any = check_choice("population", content["population"], get_args(PopulationKind))
    codes = np.empty(0, np.int64) if design is None else file.arrays["groups"]
    groups = tuple(Group(label, codes == k, kind) for k, label in enumerate(file.effects.cells))
    report = records.read(Report, content["report"])
    belongs = len(report.weak) == len(groups)
    if design is not None:
        belongs &= codes.shape == design.endog.shape and all(g.rows.any() for g in groups)
    if not belongs:
        raise ValueError("its groups are not those of its results")

    def curves(folder: str, width: int | None) -> Effects:
        return Effects.stored([_condensed(file, f"{folder}/{name}", width) for name in CURVES])

    means = curves("means", 1) if records.read(bool, content["has_means"]) else None
    inversion = _inversion(file) if records.read(bool, content["has_inversion"]) else None
    return GroupDetails(groups, report, curves("probabilities", None), means, inversion)


def _condensed(file: _File, folder: str, width: int | None) -> Estimates:
    cells = file.effects.cells
    axis = floats(file.arrays, f"{folder}/at", width)
    shape = (len(cells), len(axis))
    sampling = file.run.sampling
    value, df = (floats(file.arrays, f"{folder}/{name}", *shape) for name in ("estimate", "df"))
    factor = floats(file.arrays, f"{folder}/factor", *shape, None)
    sources = sampling.reps, sampling.n_clusters, sum(file.run.description.arm_sizes), value.size
    if not min(filter(None, sources)) <= factor.shape[2] <= value.size:
        raise ValueError(f"{folder}/factor has the wrong shape")
    return Estimates(cells, axis, value, df, (Part(factor),)).as_in_old_files()


def _inversion(file: _File) -> Inversion:
    shape = file.effects.arms[0].value.shape
    inverted = floats(file.arrays, "inversion/inverted", 2, *shape) != 0

    def arm(k: int, j: int, d: int) -> QuantileSet:
        values, rising, falling = floats(file.arrays, f"inversion/{k}/{j}/{d}", 3, None)
        if values[0] > -np.inf or falling[-1] < FARTHEST or (values[1:] <= values[:-1]).any():
            raise ValueError("the possible limits of a quantile have the wrong shape")
        return QuantileSet(values, rising, falling)

    places = np.argwhere(inverted.any(axis=0)).tolist()
    sets = {(k, j): tuple(arm(k, j, d) for d in (0, 1)) for k, j in places}
    return Inversion(inverted, sets, _condensed(file, "inversion/pivots", 3 * shape[1]))


def _sorting(file: _File) -> Sorting:
    n_groups = len(file.effects.cells) - 1
    design = file.run.design
    variables = records.read(tuple[str, ...], file.content["variables"])
    groups = file.arrays["groups"].astype(np.intp, casting="safe")
    n_rows = 0 if design is None else len(design.endog)
    if groups.shape != (n_rows,) or ((groups < 0) | (groups > n_groups)).any():
        raise ValueError("its groups are not those of its rows")
    return Sorting(
        n_folds=records.read(int, file.content["n_folds"]),
        sizes=records.read(tuple[int, ...], file.content["sizes"]),
        variables=variables,
        means=floats(file.arrays, "means", len(variables), n_groups),
        groups=groups,
    )


def _modifiers(labels: Any, arrays: Arrays) -> tuple[Modifiers, Modifiers]:
    """The screen, and what a file without data may show of it, whose rows cannot be counted."""
    m, count, n_levels = (len(labels[name]) for name in ("features", "variables", "tau"))
    if len(labels["owners"]) != m or set(labels["owners"]) != set(range(count)):
        raise ValueError("its slopes are not those of its variables")
    slope, error = (floats(arrays, name, m, n_levels) for name in ("slope", "std_error"))
    tests = Tests(*(floats(arrays, name, count) for name in ("statistic", "pvalue", "max_t")))
    labels["cov_type"] = labels.pop("covariance")["cov_type"]
    kinds = records.saved_fields(Modifiers)
    named = {name: records.read(kinds[name], value) for name, value in labels.items()}
    found = Modifiers(**named, screen=Screen(slope, error, floats(arrays, "scale", m), tests))
    aliases = every_level([*found.features, *found.model.exog_names])
    return found, public_modifiers(found, aliases, np.isin(found.features, list(aliases.names)))
