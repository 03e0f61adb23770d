"""Reading the options of the fits: their types, ranges and spellings."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar, get_args

import numpy as np
import pandas as pd

from hqte._data import Design, Profile
from hqte._data.frames import to_pandas
from hqte._data.messages import count_rows
from hqte._data.target import Group, Outside, PopulationKind, Target
from hqte._diagnostics.refusals import FEWEST_ROWS, check_coding
from hqte._nuisance.records import (
    GammaRule,
    Method,
    PenaltyRule,
    Regressors,
    Settings,
    Solver,
    Ties,
    Tuning,
)
from hqte._nuisance.terms.scikit import check_model, describe
from hqte._run import Description, Run
from hqte._study.sampling import Sampling, shared_units
from hqte._util.arguments import (
    SeedLike,
    check_choice,
    check_integer,
    check_number,
    for_outcomes,
    read_levels,
    resolve_seed,
)
from hqte._util.arrays import Mask
from hqte._util.parallel import check_n_jobs
from hqte._util.progress import Progress, check_progress
from hqte.exceptions import ProfileError

Value = TypeVar("Value")

LEARNERS = ("auto", "linear", "boosting")
LEARNED = ("outcome", "treatment")
# The description of a user's own models starts thus.
_OWN_MODELS = "cross-fitted: "
_DESCRIBED = tuple(f"{_OWN_MODELS}{role} by " for role in LEARNED)

# A difference quotient over tau - h and tau + h must fit inside (0, 1).
MAX_BANDWIDTH = 0.5


def read_runs(
    designs: Sequence[Design],
    *,
    cov_type: Any,
    cov_kwds: Any,
    n_jobs: int,
    progress: Progress,
    rng: SeedLike,
    **options: Any,
) -> list[Run]:
    """A run for each outcome. The other options are those of `read_settings`."""
    options |= {"printed": cov_type == "printed", "n_jobs": n_jobs, "progress": progress}
    seed = resolve_seed(rng)
    settings = [read_settings(each.resolve_columns, rng=seed, **options) for each in designs]

    def read_run(design: Design, settings: Settings) -> Run:
        others = [each for each in designs if each is not design]
        sampling = Sampling.read(design, cov_type, cov_kwds, settings.method, others)
        if settings.method == "rank-score":
            check_coding(design, replace(design.sample, clusters=sampling.clusters))
        model = replace(Description.of(design), notes=(*design.notes, *sampling.notes))
        return Run(model, design, settings, sampling, n_jobs=int(n_jobs), progress=progress)

    runs = for_outcomes([each.endog_name for each in designs], read_run, designs, settings)
    if len(runs) == 1:
        return runs
    units = shared_units(designs, cov_kwds)
    runs = [replace(run, units=own) for run, own in zip(runs, units, strict=True)]
    for k, run in enumerate(runs):
        run.share_with(runs[:k])
    return runs


def read_settings(
    resolve_columns: Callable[..., tuple[int, ...]],
    *,
    tau: Any,
    rng: SeedLike,
    learner: Any,
    method: Any = "rank-score",
    lam: Any = None,
    gamma: Any = None,
    bandwidth: Any = None,
    keep: Any = None,
    support: Any = None,
    solver: Any = "dual",
    maxiter: Any = None,
    ties: Any = "recorded",
    printed: bool = False,
    n_jobs: int = 1,
    progress: Progress = "auto",
) -> Settings:
    """Check the options that decide the estimates."""

    def read_columns(name: str, columns: Any) -> tuple[int, ...]:
        return resolve_columns(columns, argument=name)

    levels = read_levels(tau)
    method = check_choice("method", method, get_args(Method))
    supports = _by_arm("support", support, read_columns)
    _check_support_goes_with_oracle(method, supports)
    lams = _by_arm("lam", lam, _read_lam)
    if method == "rank-score" and "half" in lams:
        raise ValueError(
            "lam='half' halves the l1 penalty of the article's methods, and the default method "
            "has none. Pass method='published' with it, or a number as lam, or leave lam out."
        )
    control, treated = map(
        Tuning,
        lams,
        _by_arm("gamma", gamma, _read_gamma),
        _by_arm("bandwidth", bandwidth, _read_bandwidth),
        supports,
    )
    room = min(levels[0], 1 - levels[-1])
    for tuning in (control, treated):
        if tuning.bandwidth is not None and tuning.bandwidth >= room:
            raise ValueError(
                f"bandwidth={tuning.bandwidth:g} takes tau outside (0, 1). With these levels it "
                f"must be below {room:g}."
            )
    name, models = _read_learner(learner, method)
    workers = check_n_jobs(n_jobs), check_progress(progress)
    return Settings(
        tau=levels,
        method=method,
        tuning=(control, treated),
        keep=() if keep is None else read_columns("keep", keep),
        solver=check_choice("solver", solver, get_args(Solver)),
        maxiter=None if maxiter is None else check_integer("maxiter", maxiter, minimum=1),
        seed=resolve_seed(rng),
        ties=check_choice("ties", ties, get_args(Ties)),
        printed=printed,
        learner=name,
        regressors=Regressors(models, *workers) if models else None,
    )


def read_groups(design: Design, population: Any, by: Any) -> list[Group]:
    """The groups that ``population`` and ``by`` stand for."""
    if _is_frame(population):
        return _target_groups(design, population, by)
    kind: Any = "all"
    where = None
    label = "subgroup"
    if isinstance(population, str) or population is None:
        kind = label = check_choice("population", population, get_args(PopulationKind))
    elif not (where := design.rows.take_mask(population, "population")).any():
        raise ValueError("population selects none of the rows in the sample.")
    if by is None:
        return [Group(label, np.ones(len(design.endog), bool) if where is None else where, kind)]
    listed = by if isinstance(by, list | tuple) else [by]
    if any(isinstance(x, str) and x == design.endog_name for x in listed):
        raise ValueError(
            f"by={design.endog_name!r} is the outcome, which the treatment moves. "
            "Form groups from what was settled before the treatment."
        )
    targets = _resolve_groups(design, Profile.mean(by=by, where=where))
    return [Group(each.label, _members(each), kind) for each in targets]


def _resolve_groups(design: Design, means: Profile) -> list[Target]:
    try:
        return design.resolve_targets(means)
    except ProfileError as error:
        raise ValueError(str(error).removeprefix("Profile.mean: ")) from None


def _members(target: Target) -> Mask:
    (rows,) = target.populations
    members = np.zeros(len(rows.sample.arm), bool)
    members[rows.index] = True
    return members


def _is_frame(population: Any) -> bool:
    """A mask may come as one column, but never as a frame of numbers or of several columns."""
    frame = to_pandas(population)
    if not isinstance(frame, pd.DataFrame):
        return isinstance(frame, Mapping)
    return frame.shape[1] != 1 or not pd.api.types.is_bool_dtype(frame.dtypes.iloc[0])


def _target_groups(design: Design, data: Any, by: Any) -> list[Group]:
    if design.sample.roles:
        raise ValueError(
            f"A target population does not allow for {' or '.join(design.sample.roles)}. For the "
            "average of its rows' conditional effects, use fit(z=Profile.mean(data=target))."
        )
    groups = []
    for target in _resolve_groups(design, Profile.mean(by=by, data=data)):
        (rows,) = target.populations
        if len(rows) < FEWEST_ROWS:
            raise ValueError(
                f"The target's group {target.label!r} has {count_rows(len(rows))}; its sampling "
                f"error needs at least {FEWEST_ROWS}. Merge small groups."
            )
        weights = None if rows.sample.given_weights is None else np.abs(rows.shares)
        exog = rows.sample.exog.rows(rows.index).to_array()
        groups.append(Group(target.label, _members(target), target=Outside(exog, weights)))
    return groups


def _read_learner(learner: Any, method: str) -> tuple[str, dict[str, Any]]:
    """The learner in words, and any scikit-learn models by what they predict."""
    if isinstance(learner, str) and not learner.startswith(_DESCRIBED):
        name = check_choice("learner", learner, LEARNERS)
        models = dict.fromkeys(LEARNED, name) if name == "boosting" else {}
    elif isinstance(learner, str):  # from a saved file
        name = learner
        models = {role: None for role in LEARNED if f"{role} by " in learner}
    else:
        given = learner if isinstance(learner, Mapping) else dict.fromkeys(LEARNED, learner)
        roles = [check_choice("A key of learner", role, LEARNED) for role in given]
        models = {role: _read_model(role, given[role]) for role in roles}
        models = {role: model for role, model in models.items() if model is not None}
        words = [f"{role} by {describe(model)}" for role, model in models.items()]
        name = _OWN_MODELS + "; ".join(words) if models else "auto"
    if method != "rank-score" and models:
        raise ValueError(
            f"method={method!r} is linear in the formula, and takes no other learner. "
            "Leave learner out, or use the default method."
        )
    return (name if method == "rank-score" else "linear"), models


def _read_model(role: str, model: Any) -> Any:
    if isinstance(model, str):
        name = check_choice(f"learner[{role!r}]", model, ("auto", "boosting"))
        return name if name == "boosting" else None
    return check_model(model, role)


def _by_arm(name: str, given: Any, read: Callable[[str, Any], Value]) -> list[Value | None]:
    """One value for both arms, or a mapping in which an absent arm keeps the method's rule."""
    if not isinstance(given, Mapping):
        return [None if given is None else read(name, given)] * 2
    if not set(given) <= {0, 1}:
        raise ValueError(
            f"The keys of {name} must be the arms, 0 for control and 1 for treated; "
            f"got {list(given)}."
        )
    return [
        None if given.get(arm) is None else read(f"{name}[{arm}]", given[arm]) for arm in (0, 1)
    ]


def _read_nonnegative(name: str, given: Any) -> float:
    if check_number(name, given) < 0:
        raise ValueError(f"{name} cannot be negative; got {given}.")
    return float(given)


def _read_lam(name: str, given: Any) -> float | PenaltyRule:
    if not isinstance(given, str):
        return _read_nonnegative(name, given)
    if given != "half":
        raise TypeError(
            f"{name} must be a number, or 'half' for the article's methods; got {given!r}."
        )
    return "half"


def _read_gamma(name: str, given: Any) -> float | GammaRule:
    if isinstance(given, str):
        return check_choice(name, given, get_args(GammaRule))
    return _read_nonnegative(name, given)


def _read_bandwidth(name: str, given: Any) -> float:
    if not 0 < check_number(name, given) < MAX_BANDWIDTH:
        raise ValueError(
            f"{name} is a distance between quantile levels, so it must lie strictly between 0 "
            f"and {MAX_BANDWIDTH}; got {given}."
        )
    return float(given)


def _check_support_goes_with_oracle(method: str, supports: list[tuple[int, ...] | None]) -> None:
    if method == "oracle" and not all(supports):
        raise ValueError(
            "method='oracle' needs the true columns of both arms. Pass support=[...] with names "
            "or positions, or support={0: [...], 1: [...]}."
        )
    if method != "oracle" and supports != [None, None]:
        raise ValueError(
            f"support goes only with method='oracle'; got method={method!r}. "
            "To leave some columns unpenalised, pass them as keep."
        )
