"""Repeated fits to fresh samples from a design, and their bias, variance and coverage."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from hqte import HQTE
from hqte._util.arguments import SeedLike, check_alpha, check_integer, read_levels, resolve_seed
from hqte._util.arrays import Floats
from hqte._util.parallel import map_tasks
from hqte._util.progress import Progress
from hqte.exceptions import HQTEWarning
from hqte.simulation._designs import Reading, SimulatedData, make_data

Options = Mapping[str, Any]

_COLUMNS = ["draw", "method", "tau", "estimate", "std_error", "truth", "warned"]

_CELL = ["design", "nobs", "nvars", "method", "tau"]
_MEASURED = ["estimate", "std_error", "truth", "warned"]


def monte_carlo(
    design: str,
    nobs: int,
    nvars: int,
    *,
    reading: Reading = "printed",
    tau: ArrayLike = 0.5,
    methods: Iterable[str] | Mapping[str, Options] = ("rank-score",),
    reps: int = 500,
    n_jobs: int = 1,
    progress: Progress = "auto",
    rng: SeedLike = 0,
) -> pd.DataFrame:
    """Estimate a design's effect at its own profile, in many samples.

    Parameters
    ----------
    design, nobs, nvars, reading
        The arguments of `make_data`.
    tau : float or sequence of float, default 0.5
        The quantile levels.
    methods : sequence of str or mapping, default ("rank-score",)
        Values of ``method`` in `hqte.HQTE.fit`, or a mapping from a label to any options of
        ``fit``. All see the same samples. The oracle is given each level's true columns.
    reps : int, default 500
        The number of samples. A longer study begins with the draws of a shorter one.
    n_jobs : int, default 1
        Workers; -1 uses all. The draws do not depend on it.
    progress : bool or "auto", default "auto"
        Whether to show a bar; "auto" does for long work in a terminal or notebook.
    rng : int, numpy.random.Generator or None, default 0
        The source of randomness.

    Returns
    -------
    DataFrame
        A row for each ``draw``, ``method`` and ``tau``, with ``estimate``, ``std_error``,
        ``truth``, and the ``design``, ``nobs`` and ``nvars``. A fit's warnings are not shown:
        ``warned`` says whether there were any. `summarize` takes this frame.

    Examples
    --------
    >>> methods = {"oracle": {"method": "oracle"}, "2SE": {"method": "published", "gamma": "2se"}}
    >>> draws = monte_carlo("homoscedastic-sparse-1-sparse", 300, 10, methods=methods, reps=2)
    >>> draws[["draw", "method", "tau", "warned"]]
       draw  method  tau  warned
    0     0  oracle  0.5   False
    1     0     2SE  0.5   False
    2     1  oracle  0.5   False
    3     1     2SE  0.5   False
    """
    levels = read_levels(tau)
    draw = partial(_draw, levels=levels, methods=_read_methods(methods), seed=resolve_seed(rng))
    simulate = partial(make_data, design, nobs, nvars, reading=reading)
    numbers = range(check_integer("reps", reps, 1))
    rows = map_tasks(draw, simulate, numbers, n_jobs=n_jobs, progress=progress, description="Draws")
    draws = pd.DataFrame(list(itertools.chain(*rows)), columns=_COLUMNS)
    return draws.assign(design=design, nobs=nobs, nvars=nvars)


def _read_methods(methods: Any) -> dict[str, Options]:
    if not isinstance(methods, Mapping):
        names = [methods] if isinstance(methods, str) else methods
        methods = {name: {"method": name} for name in names}
    if not methods:
        raise ValueError("methods is empty. Pass at least one, such as ['rank-score'].")
    for label, options in methods.items():
        if not isinstance(options, Mapping):
            raise TypeError(f"methods[{label!r}] must be a dict of fit's options; got {options!r}.")
        if "tau" in options or "z" in options:
            raise ValueError(f"methods[{label!r}] cannot set tau or z: all methods share them.")
    return dict(methods)


def _draw(
    simulate: Callable[..., SimulatedData],
    number: int,
    levels: tuple[float, ...],
    methods: dict[str, Options],
    seed: int,
) -> list[tuple[Any, ...]]:
    sample = simulate(rng=np.random.default_rng([seed, number]))
    model = HQTE(sample.endog, sample.exog, sample.treatment)
    rows = []
    for label, given in methods.items():
        for tau, options in _calls(sample, levels, given):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", HQTEWarning)
                results = model.fit(tau, sample.z, **{"progress": False, **options})
            warned = _count_ours(caught) > 0
            cells = zip(tau, results.params, results.bse, sample.effect(tau), strict=True)
            rows += [(number, label, *cell, warned) for cell in cells]
    return rows


def _calls(
    sample: SimulatedData, levels: tuple[float, ...], options: Options
) -> list[tuple[tuple[float, ...], Options]]:
    """One call of ``fit``, but for the oracle: a scale column drops out at the median."""
    if options.get("method") != "oracle" or "support" in options:
        return [(levels, options)]

    def support(tau: float) -> dict[int, list[int]]:
        return {arm: coef.nonzero()[0].tolist() for arm, coef in enumerate(sample.coef(tau))}

    runs = itertools.groupby(levels, support)
    return [(tuple(run), {**options, "support": columns}) for columns, run in runs]


def _count_ours(caught: list[warnings.WarningMessage]) -> int:
    """Count the statistical warnings, and pass any others on."""
    others = [one for one in caught if not issubclass(one.category, HQTEWarning)]
    for one in others:
        warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
    return len(caught) - len(others)


def summarize(draws: pd.DataFrame, alpha: float = 0.05) -> pd.DataFrame:
    """Measure how each method did at each level.

    Parameters
    ----------
    draws : DataFrame
        From `monte_carlo`, or several of its frames concatenated.
    alpha : float, default 0.05
        Intervals are normal ones, of nominal coverage ``1 - alpha``.

    Returns
    -------
    DataFrame
        A row for each design, size, method and level. ``bias``, ``variance``, ``rmse``,
        ``coverage`` and the intervals' mean ``length`` are each followed by their Monte Carlo
        standard error, such as ``bias_mcse``. ``reps`` counts the draws, and ``warned`` is the
        share in which the fit warned.

    Examples
    --------
    >>> draws = monte_carlo("homoscedastic-sparse-1-sparse", 300, 10, methods=["oracle"], reps=5)
    >>> list(summarize(draws).columns[:5])
    ['reps', 'bias', 'bias_mcse', 'variance', 'variance_mcse']
    """
    critical_value = ndtri(1 - check_alpha(alpha) / 2)
    if not isinstance(draws, pd.DataFrame):
        raise TypeError(f"draws must be a DataFrame from monte_carlo; got {type(draws).__name__}.")
    absent = [name for name in _CELL + _MEASURED if name not in draws]
    if absent:
        raise ValueError(f"draws lacks the columns {absent}. Pass the frame of monte_carlo.")
    cells = draws.groupby(_CELL, sort=False, observed=True)
    if draws.empty or cells.size().min() < 2:
        raise ValueError("A variance needs at least 2 draws of each method and level.")
    rows = {key: _measure(cell, critical_value) for key, cell in cells}
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=_CELL))


def _measure(cell: pd.DataFrame, critical_value: float) -> dict[str, float]:
    reps = len(cell)
    error = (cell["estimate"] - cell["truth"]).to_numpy()
    half_length = critical_value * cell["std_error"].to_numpy()
    rmse = np.sqrt(np.mean(error**2))
    return {
        "reps": reps,
        **_mean("bias", error),
        **_mean("variance", (error - error.mean()) ** 2 * reps / (reps - 1)),
        "rmse": rmse,
        "rmse_mcse": _mcse(error**2) / (2 * rmse or 1.0),  # by the delta method
        **_mean("coverage", 1.0 * (np.abs(error) <= half_length)),
        **_mean("length", 2 * half_length),
        "warned": cell["warned"].mean(),
    }


def _mean(name: str, values: Floats) -> dict[str, float]:
    return {name: values.mean(), f"{name}_mcse": _mcse(values)}


def _mcse(values: Floats) -> float:
    return values.std(ddof=1) / np.sqrt(len(values))
