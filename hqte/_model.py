"""The model: validated data, waiting to be fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hqte._data import Design, capture_namespace, designs_from_arrays, designs_from_formula
from hqte._data.assignment import declare, named_columns
from hqte._data.messages import merge_notes
from hqte._estimands.conditional import fit_outcomes
from hqte._estimands.heterogeneity.sorted import MAX_REPEATS, fit_sorted
from hqte._estimands.rules.fit import fit_rule
from hqte._estimands.rules.policy import Goal, Objective
from hqte._estimands.unconditional.fit import fit_groups
from hqte._inference.effects import Curve
from hqte._nuisance.records import GammaRule, Method, PenaltyRule, Solver, Ties
from hqte._options import read_groups, read_runs
from hqte._report.warnings import warn
from hqte._results.conditional import HQTEResults
from hqte._results.rule import RuleResults
from hqte._results.sorted import SortedResults
from hqte._results.unconditional import QTEResults
from hqte._run import Description, Run
from hqte._study.sampling import CovType
from hqte._util.arguments import SeedLike, check_integer, for_outcomes, suggests_keywords
from hqte._util.arrays import Floats, Indices, Mask
from hqte._util.progress import Progress

ColumnChoice = str | int | Sequence[str | int]


class HQTE:
    """Heterogeneous quantile treatment effects, with many covariates.

    The effect for people with covariates x is the difference of the outcome's tau-quantiles given
    x, with treatment and without. A profile averages it over some rows. It is causal if treatment
    is unconfounded given the covariates, and the arms overlap.

    Parameters
    ----------
    endog : array_like
        The outcome, of shape (n,); or a matrix or frame with a column for each of up to 100.
    exog : array_like
        The design, of shape (n, p); p may exceed n. No constant is added. It may be of any real
        dtype, a memory map or a SciPy sparse array. A large dense matrix is neither copied nor
        widened, so leave it unchanged while you use the model or its results.
    treatment : array_like
        Each row's arm, of shape (n,).
    treated : scalar or list, optional
        The value of `treatment` that means treated, or those of several arms.
    control : scalar, optional
        The value that means control; without `treated`, every other is an arm, up to 20 in all.
        One of the two is required unless the treatment is 0/1 or boolean.
    weights : array_like, optional
        Sampling weights, of shape (n,). Their overall scale does not matter.
    event : array_like, optional
        True where the outcome was observed, and false where it is right-censored.
    lower, upper : float or array_like, optional
        The outcome is bottom- or top-coded there. Effects are on the uncensored outcome.
    instrument : array_like, optional
        A binary instrument. Every effect is then that among the compliers.
    randomized, blocks, propensity : optional
        The design of an experiment, as in `from_formula`, with values in place of names.
    missing : {"raise", "drop", "adjust"}, default "raise"
        What to do with rows that have a missing value; see `from_formula`.

    See Also
    --------
    HQTE.from_formula : The same model from a formula and a DataFrame.

    References
    ----------
    Giessing, A. and Wang, J. (2023). Debiased inference on heterogeneous quantile treatment
    effects with regression rank scores. Journal of the Royal Statistical Society, Series B.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = np.column_stack([np.ones(400), rng.normal(size=(400, 50))])
    >>> treat = rng.integers(2, size=400)
    >>> y = X[:, 1] + 2 * treat + rng.normal(size=400)
    >>> HQTE(y, X, treat).fit(tau=0.5).params.round().tolist()
    [2.0]
    """

    _designs: tuple[Design, ...]  # by outcome; none in results that were saved without their data
    _descriptions: tuple[Description, ...]
    data: SimpleNamespace  # only on the model of some results, where summary_col looks for it

    @suggests_keywords
    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        treatment: ArrayLike,
        *,
        treated: Any = None,
        control: Any = None,
        weights: ArrayLike | None = None,
        event: ArrayLike | None = None,
        lower: float | ArrayLike | None = None,
        upper: float | ArrayLike | None = None,
        instrument: ArrayLike | None = None,
        randomized: bool = False,
        blocks: Any = None,
        propensity: Any = None,
        missing: str = "raise",
    ) -> None:
        options = {"treated": treated, "control": control, "weights": weights, "missing": missing}
        options |= {"event": event, "lower": lower, "upper": upper, "instrument": instrument}
        designs = designs_from_arrays(endog, exog, treatment, **options)
        self._adopt(designs, randomized, blocks, propensity)

    @classmethod
    @suggests_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: ArrayLike | None = None,
        *,
        treated: Any = None,
        control: Any = None,
        weights: str | ArrayLike | None = None,
        event: str | ArrayLike | None = None,
        lower: float | str | ArrayLike | None = None,
        upper: float | str | ArrayLike | None = None,
        instrument: str | ArrayLike | None = None,
        randomized: bool = False,
        blocks: Any = None,
        propensity: Any = None,
        missing: str = "drop",
        eval_env: int | Mapping[str, Any] = 0,
    ) -> Self:
        """Build the model from ``outcome ~ covariates | treatment`` and a DataFrame.

        Parameters
        ----------
        formula : str
            The covariates are in patsy's notation, and ``.`` stands for all other columns. The
            bar introduces the treatment, not fixed effects. ``+`` joins up to 100 outcomes, each
            of which uses the rows that have it.
        data : DataFrame
            Or a table with ``to_pandas``, such as those of polars and pyarrow.
        subset : array_like, optional
            The rows to use.
        treated : scalar or list, optional
            The treatment's value that means treated, or those of several arms.
        control : scalar, optional
            The value that means control; without `treated`, every other is an arm, up to 20 in
            all. One of the two is required unless the treatment is 0/1 or boolean.
        weights : str or array_like, optional
            Sampling weights, or the name of their column.
        event : str or array_like, optional
            True where the outcome was observed, and false where it is right-censored.
        lower, upper : float, str or array_like, optional
            The outcome is bottom- or top-coded there. Effects are on the uncensored outcome.
        instrument : str or array_like, optional
            A binary instrument. Every effect is then that among the compliers.
        randomized : bool, default False
            Whether every row had the same probability of each arm, or of the instrument if there is
            one. Covariates then serve precision alone. See :doc:`/experiments`.
        blocks : str, list of str or array_like, optional
            The blocks or pairs within which it was randomised. It implies `randomized`.
        propensity : float, str, array_like or mapping, optional
            The known probability of treatment, or a mapping of it by arm. It implies `randomized`.
        missing : {"drop", "adjust", "raise"}, default "drop"
            What to do with rows in which a variable that is used is missing. ``"adjust"`` fills
            gaps in covariates and adds their indicators. It keeps rows without an outcome in the
            population, and assumes that those are missing at random given arm and covariates.
        eval_env : int or mapping, default 0
            Where the formula finds names that are not columns: so many frames above the
            caller, or in this mapping.

        Returns
        -------
        HQTE
            The model, with one design for all arms.

        Raises
        ------
        FormulaError
            If the formula cannot be read or evaluated.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> HQTE.from_formula("y ~ x1 * x2 | treat", data).exog_names
        ['Intercept', 'x1', 'x2', 'x1:x2']
        """
        namespace = capture_namespace(eval_env, reference=2)  # this frame and its decorator's
        options = {"treated": treated, "control": control, "weights": weights, "missing": missing}
        options |= {"event": event, "lower": lower, "upper": upper, "instrument": instrument}
        options |= {"reserved": named_columns(blocks, propensity), "namespace": namespace}
        designs = designs_from_formula(formula, data, subset, **options)
        model = cls.__new__(cls)
        model._adopt(designs, randomized, blocks, propensity)
        return model

    @suggests_keywords
    def fit(
        self,
        tau: float | ArrayLike = 0.5,
        z: Any = None,
        *,
        method: Method = "rank-score",
        learner: Any = "auto",
        lam: float | PenaltyRule | Mapping[int, float | PenaltyRule] | None = None,
        gamma: float | GammaRule | Mapping[int, float | GammaRule] | None = None,
        bandwidth: float | Mapping[int, float] | None = None,
        keep: ColumnChoice | None = None,
        support: ColumnChoice | Mapping[int, ColumnChoice] | None = None,
        cov_type: CovType = "analytic",
        cov_kwds: Mapping[str, Any] | None = None,
        solver: Solver = "dual",
        maxiter: int | None = None,
        n_jobs: int = 1,
        progress: Progress = "auto",
        rng: SeedLike = 0,
    ) -> HQTEResults:
        """Estimate the effect at some quantile levels and profiles.

        Parameters
        ----------
        tau : float or sequence of float, default 0.5
            Up to 1,000 distinct levels in (0, 1). They are sorted, and rounded to 10 decimals.
        z : dict, Series, DataFrame, array_like or Profile, optional
            The profiles; by default the average over all rows. A dict or Series sets raw
            variables in every row and averages the rest; a DataFrame has one such profile per
            row; an array holds design vectors. Several `Profile` objects go in a list, or in a
            dict by label.
        method : str, default "rank-score"
            The default selects columns by rank-score tests, and debiases a refit on them with
            smoothed scores. ``"published"`` is the recipe of Giessing and Wang (2023). Their
            comparators are ``"lasso"``, ``"refit"``, ``"debiased-lasso"`` and ``"oracle"``.
        learner : {"auto", "linear", "boosting"}, regressor or mapping, default "auto"
            How the outcome and the treatment are modelled. ``"auto"`` looks for curvature, steps,
            products and a better scale, which `HQTEResults.added_terms` lists; ``"linear"`` trusts
            the formula. ``"boosting"``, a scikit-learn regressor, or a mapping of those from
            ``"outcome"`` and ``"treatment"``, adds cross-fitted predictions to what ``"auto"``
            finds. The article's methods always trust the formula.
        lam : float, "half" or mapping, optional
            How hard it is for a column to be selected. In the default method it is the ``|t|`` of
            a rank-score test at which a column enters; the arm then borrows none from the other,
            but still fits those that its spread or a profile needs. In the article's methods it is
            the l1 penalty: column k pays ``lam * sqrt(tau * (1 - tau))`` times its scale, against
            the summed check loss, and ``"half"`` is half the penalty that the article prints.
            Like the next two options, it is one value or a mapping from arm (0 for control, 1
            for treated), and by default follows the method's own rule.
        gamma : float, {"1se", "2se", "min"} or mapping, optional
            The imbalance that the weights may leave, or a rule of 10-fold cross-validation. In
            the default method it is in pooled standard deviations of a column, and is never
            infeasible: a column may exceed it at a price. In the published recipe it is a
            strict bound, in the units of `z`. A number stays as it is when `z` is scaled, so
            only under a rule do the results scale exactly with `z`.
        bandwidth : float or mapping, optional
            The step in tau of the difference quotient that estimates the density.
        keep : str, int or sequence, optional
            Terms, columns or positions that are always in the model. The default method fits
            them without a test and balances them exactly; the article's do not penalise them.
        support : sequence or mapping, optional
            The true columns, by name or position; only for ``method="oracle"``.
        cov_type : {"analytic", "cluster", "replicate", "bootstrap", "printed"}, default "analytic"
            How standard errors are found. Bands and tests follow it. ``"printed"`` is the
            article's formula for its methods, which is too small, and warns.
        cov_kwds : dict, optional
            For clusters: ``"groups"``, and in a survey ``"strata"`` and ``"fpc"``; each is a
            column name or a value per row. For replicates: ``"weights"`` and ``"kind"``, and if
            need be ``"rho"``, ``"scale"`` and ``"df"``; see :doc:`/surveys`. For the
            bootstrap: ``"reps"``, 200 by default, and optionally ``"groups"``.
        solver : {"dual", "cvxpy"}, default "dual"
            The compiled solver of the weights' dual program, or cvxpy on the primal.
        maxiter : int, optional
            A limit on each solver's iterations.
        n_jobs : int, default 1
            Workers for profiles and bootstrap replicates, and threads for one large fit; -1 uses
            all. Results do not depend on it.
        progress : bool or "auto", default "auto"
            Whether to show the stages of the fit, and a bar over profiles and replicates; "auto"
            does for long work in a terminal or notebook.
        rng : int, numpy.random.Generator or None, default 0
            The source of the one seed that the results keep; None takes a fresh one.

        Returns
        -------
        HQTEResults
            An estimate for each profile and level.

        Raises
        ------
        ProfileError
            If `z` cannot be turned into design vectors.
        EstimationError
            If the data or the tuning values admit no estimate.

        Warns
        -----
        DensityWarning
            If a level sits on a mass point, or too few rows lie beyond it.
        BalanceWarning
            If an arm has too few rows like a profile.
        ConvergenceWarning
            If a solver stopped at `maxiter`.
        HQTEWarning
            If there are very few clusters, replicates failed, an arm's quantiles cross by a wide
            margin, or the method's intervals are known to be too short.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> model = HQTE.from_formula("y ~ . | treat", data)
        >>> model.fit(tau=[0.25, 0.5, 0.75], z={"x1": 1}).param_names
        ['tau[0.25]', 'tau[0.5]', 'tau[0.75]']
        """
        runs = read_runs(
            self._designs_to_fit(),
            tau=tau,
            method=method,
            learner=learner,
            lam=lam,
            gamma=gamma,
            bandwidth=bandwidth,
            keep=keep,
            support=support,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            solver=solver,
            maxiter=maxiter,
            n_jobs=n_jobs,
            progress=progress,
            rng=rng,
        )
        return HQTEResults(fit_outcomes(runs, z))._warned()

    @suggests_keywords
    def fit_unconditional(
        self,
        tau: float | ArrayLike = 0.5,
        *,
        population: Any = "all",
        by: Any = None,
        ties: Ties = "recorded",
        keep: ColumnChoice | None = None,
        learner: Any = "auto",
        cov_type: CovType = "analytic",
        cov_kwds: Mapping[str, Any] | None = None,
        n_jobs: int = 1,
        progress: Progress = "auto",
        rng: SeedLike = 0,
    ) -> QTEResults:
        """Estimate how the treatment moves the quantiles of a whole population.

        The effect is the tau-quantile of the outcome if all were treated, less that if none
        were. The covariates only adjust for confounding. The estimate is doubly robust, and its
        intervals cover on mass points and for discrete outcomes too.

        Parameters
        ----------
        tau : float or sequence of float, default 0.5
            The levels, as in `fit`.
        population : {"all", "treated", "controls", "overlap"}, mask or DataFrame, default "all"
            Whose quantiles these are. ``"overlap"`` weights each row by ``e * (1 - e)``, where e
            is its propensity. A mask picks rows of both arms. A DataFrame holds the
            covariates of another population, and any weights in a column named as the model's.
        by : str, array_like or list, optional
            Columns of the data, or a value per row. Each distinct value gives a group within
            the population. Like a mask, it must not depend on the treatment's effects.
        ties : {"recorded", "spread"}, default "recorded"
            Whether the quantiles are those of the outcome as recorded, or before it was rounded.
            The latter have standard errors on a grid. A true mass point stays one.
        keep, learner, cov_type, cov_kwds, n_jobs, progress, rng : optional
            As in `fit`.

        Returns
        -------
        QTEResults
            An estimate for each group and level, with the effects on the mean and on the
            distribution function.

        Raises
        ------
        EstimationError
            If a group has too few rows of an arm.

        Warns
        -----
        BalanceWarning
            If an arm lacks a part of the population, whose estimates are then NaN.
        DensityWarning
            If too few rows lie beyond a level, or it is not identified.
        HQTEWarning
            If there are very few clusters, or replicates failed.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> model = HQTE.from_formula("y ~ . | treat", data)
        >>> model.fit_unconditional(0.5, population="treated", by=data.x3 > 0).param_names
        ['x3=False[0.5]', 'x3=True[0.5]']
        """
        runs = read_runs(
            self._designs_to_fit(),
            tau=tau,
            ties=ties,
            keep=keep,
            learner=learner,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            n_jobs=n_jobs,
            progress=progress,
            rng=rng,
        )
        names = [design.endog_name for design in self._designs]
        groups = for_outcomes(names, lambda own: read_groups(own, population, by), self._designs)
        return QTEResults(for_outcomes(names, fit_groups, runs, groups))._warned()

    @suggests_keywords
    def fit_sorted(
        self,
        tau: ArrayLike = 0.5,
        *,
        groups: int = 4,
        folds: int = 5,
        repeats: int = 1,
        learner: Any = "auto",
        cov_type: CovType = "analytic",
        cov_kwds: Mapping[str, Any] | None = None,
        n_jobs: int = 1,
        progress: Progress = "auto",
        rng: SeedLike = 0,
    ) -> SortedResults:
        """Sort the rows into groups by their predicted effect, and estimate each group's effect.

        Each fold is sorted by a fit to the earlier ones, so no row's outcome decides its group,
        and the groups can be tested. The first fold's rows are in no group.

        Parameters
        ----------
        tau : float or array_like, default 0.5
            The levels. Rows are sorted once, by their predicted effect averaged over these.
        groups : int, default 4
            The number of groups, which are of equal size.
        folds : int, default 5
            The number of folds. Clusters stay whole.
        repeats : int, default 1
            The number of splits into folds, up to 100. Their estimates and covariances are
            averaged, so that the answer depends less on `rng`.
        learner, cov_type, cov_kwds, n_jobs, progress : optional
            As in `fit`.
        rng : int or numpy.random.Generator, default 0
            The source of the folds, and of all else that is random.

        Returns
        -------
        SortedResults
            With the profiles ``"group 1"``, which has the lowest predicted effect, to
            ``"group 4"``, and ``"top - bottom"``.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 800, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit_sorted()
        >>> bool(results.pvalues["top - bottom", 0.5] < 0.05)
        True
        """
        counts = check_integer("groups", groups, 2), check_integer("folds", folds, 2)
        n_repeats = check_integer("repeats", repeats, 1, MAX_REPEATS)
        (run,) = read_runs(
            [self._sole_design()],
            tau=tau,
            learner=learner,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            n_jobs=n_jobs,
            progress=progress,
            rng=rng,
        )
        return SortedResults([fit_sorted(run, *counts, n_repeats)])._warned()

    @suggests_keywords
    def fit_rule(
        self,
        tau: float = 0.5,
        *,
        objective: Objective = "quantile",
        variables: str | Sequence[str] | None = None,
        depth: int = 2,
        budget: float | None = None,
        cost: float = 0,
        maximize: bool = True,
        folds: int = 5,
        learner: Any = "auto",
        cov_type: CovType = "analytic",
        cov_kwds: Mapping[str, Any] | None = None,
        n_jobs: int = 1,
        progress: Progress = "auto",
        rng: SeedLike = 0,
    ) -> RuleResults:
        """Learn a small tree that says whom to treat, and estimate what following it achieves.

        The tree is learned on all rows. Its value is that of trees learned on all folds but one,
        each in the rows that it has not seen.

        Parameters
        ----------
        tau : float, default 0.5
            The level of the quantile, or that at which the tail ends.
        objective : {"quantile", "tail", "mean"}, default "quantile"
            The population's quantile, the mean below it, or the mean.
        variables : str or list of str, optional
            The covariates on which the tree may split; by default all. All are adjusted for.
        depth : int, default 2
            The most conditions in a leaf, from 1 to 4.
        budget : float, optional
            The largest share that may be treated.
        cost : float, default 0
            In the outcome's units, charged against each treated outcome.
        maximize : bool, default True
            False if low outcomes are the good ones. The tail is then above the quantile.
        folds : int, default 5
            The number of folds. Clusters stay whole.
        learner, cov_type, cov_kwds, n_jobs, progress : optional
            As in `fit`.
        rng : int or numpy.random.Generator, default 0
            The source of the folds, and of all else that is random.

        Returns
        -------
        RuleResults
            The tree, its value, and its contrasts with treating none and treating all.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 800, 10, rng=0).data
        >>> rule = HQTE.from_formula("y ~ . | treat", data).fit_rule(objective="mean", budget=0.3)
        >>> bool(rule.predict(data).mean() <= 0.3)
        True
        """
        n_folds = check_integer("folds", folds, 2)
        (run,) = read_runs(
            [self._sole_design()],
            tau=tau,
            learner=learner,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            n_jobs=n_jobs,
            progress=progress,
            rng=rng,
        )
        goal = Goal.read(run.settings.tau, objective, maximize, cost, budget, depth)
        return RuleResults([fit_rule(run, goal, variables, n_folds)], [Curve(0)])._warned()

    @property
    def endog(self) -> Floats | None:
        """The outcome of the rows in use, (n,); read-only, and None if the data were removed.

        Several outcomes have a column each, which is NaN in the rows that it lacks.
        """
        if len(self._designs) < 2:
            return self._designs[0].endog if self._designs else None
        by_row = [pd.Series(each.endog, each.rows.kept) for each in self._designs]
        return pd.concat(by_row, axis=1, sort=True).to_numpy()

    @property
    def exog(self) -> Any:
        """The design, (n, p); read-only, and None if the data were removed.

        It is float64, unless that would take over 100 MB: then it keeps the dtype that was given.
        Of a sparse design it is a copy, in CSR format.
        """
        return self._on_common_rows("exog").exog if self._designs else None

    @property
    def treatment(self) -> Mask | Indices | None:
        """True for the treated rows, (n,); read-only, and None if the data were removed.

        Several arms are numbered from 0, the control arm, in the order of the results.
        """
        if not self._designs:
            return None
        sample = self._on_common_rows("treatment").sample
        return sample.treated if sample.n_arms == 2 else sample.arm

    @property
    def endog_names(self) -> str | list[str]:
        """The name of the outcome, or those of several."""
        names = [each.endog_name for each in self._descriptions]
        return names if names[1:] else names[0]

    @property
    def exog_names(self) -> list[str]:
        """The names of the design's columns, in the order that a design vector follows."""
        return list(dict.fromkeys(name for each in self._descriptions for name in each.exog_names))

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model built from arrays."""
        return self._description.formula

    def __repr__(self) -> str:
        return f"<HQTE: {self._description}>"

    @property
    def _description(self) -> Description:
        """That of the outcome with the most rows, under the names of all."""
        largest = max(self._descriptions, key=lambda each: sum(each.arm_sizes))
        return replace(
            largest, endog_name=" + ".join(each.endog_name for each in self._descriptions)
        )

    def _designs_to_fit(self) -> tuple[Design, ...]:
        if not self._designs:
            raise ValueError("This model was saved with remove_data=True, so it cannot be fitted.")
        return self._designs

    def _sole_design(self) -> Design:
        design, *others = self._designs_to_fit()
        if others:
            raise ValueError(
                f"This fit is about one outcome, and the model has {1 + len(others)}. Build a "
                f"model of one, or use results.select(outcome={design.endog_name!r}).model."
            )
        return design

    def _on_common_rows(self, name: str) -> Design:
        first, *others = self._designs
        if not all(np.array_equal(each.rows.kept, first.rows.kept) for each in others):
            raise ValueError(
                f"The outcomes are seen in different rows, so each has its own {name}. Take it "
                f"from results.select(outcome={first.endog_name!r}).model."
            )
        return first

    def _adopt(self, designs: Sequence[Design], *assignment: Any) -> None:
        names = [design.endog_name for design in designs]
        designs = for_outcomes(names, lambda design: declare(design, *assignment), designs)
        self._designs = tuple(designs)
        self._descriptions = tuple(map(Description.of, designs))
        warn(merge_notes(note for design in designs for note in design.notes))

    @classmethod
    def _behind(cls, runs: Sequence[Run], param_names: list[str]) -> Self:
        """The model of some results: it shares their data, and names their estimates."""
        model = cls.__new__(cls)
        model._designs = tuple(run.design for run in runs if run.design is not None)
        model._descriptions = tuple(run.description for run in runs)
        model.data = SimpleNamespace(param_names=param_names)
        return model
