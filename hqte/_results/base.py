"""The inference and the reports that the results of every estimand share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.stats.contrast import ContrastResults

from hqte._data import capture_namespace, read_restrictions
from hqte._data.messages import label as as_text
from hqte._data.profiles.along import Axis
from hqte._data.sample import name_arms
from hqte._findings.findings import Finding
from hqte._inference import bands, linear, multiplicity, pointwise
from hqte._inference.bands import DEFAULT_REPS
from hqte._inference.effects import Curve, Effects
from hqte._inference.estimates import Estimates
from hqte._inference.families import Family, in_fixed_order, joint_estimates
from hqte._inference.inversion import Inversion
from hqte._inference.linear import Weight
from hqte._report import warnings
from hqte._report.summary import Facts
from hqte._report.tables import EscapedSummary
from hqte._results import notes, presentation, tests
from hqte._results.labels import (
    estimate_names,
    keyed_index,
    level_index,
    match_labels,
    summary_frame,
)
from hqte._results.tests import NamedContrasts, UniformTestResults
from hqte._run import Details, Fit, Run
from hqte._storage import archive
from hqte._storage.archive import PathLike
from hqte._storage.public import public_fits
from hqte._util.arguments import (
    SeedLike,
    check_alpha,
    check_choice,
    check_flag,
    format_level,
    list_choices,
    resolve_seed,
    suggests_keywords,
)
from hqte._util.arrays import Floats, Mask

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Labels = str | Sequence[str] | None

AMONG_COMPLIERS = " among compliers"


class Results(ABC, Generic[Details]):
    """Estimates in K cells at T levels, shown as the effect or as one arm.

    With several outcomes or arms, they are a family. Each of its `_members` has one outcome and one
    pair of arms, and only of those are the hooks asked.

    A kind of results sets `_KIND`, `_DETAILS` and `_NOUN`, and fills in the hooks after `load`.
    """

    __slots__ = ("_fits", "_joint", "_pairs", "_side")

    _KIND: ClassVar[str]  # in a saved file
    _DETAILS: ClassVar[type]  # the record that its fits hold besides the effects
    _NOUN: ClassVar[str]  # what a cell is: the name of the index's first level
    _FOR_OTHER_CELLS: ClassVar[str] = ""  # advice that ends the error for an unknown label
    _TITLES: ClassVar[Mapping[str, str]] = {}  # what plots and journal tables call some cells

    default_model_infos: ClassVar[Mapping[str, Callable[[Any], str]]] = MappingProxyType(
        {"N": lambda results: str(results.nobs)}
    )
    """The rows that statsmodels' ``summary_col`` adds below the estimates."""

    def __init__(
        self,
        fits: Sequence[Fit[Details]],
        pairs: Sequence[Curve] = (),
        side: int | None = None,
    ) -> None:
        """A fit for each outcome, and the effects of each, by default all against the control arm.

        A ``side`` of 0 or 1 shows their baseline's or their own arms' quantiles instead.
        """
        against_control = (Curve(d, baseline=0) for d in range(1, len(fits[0].effects.arms)))
        self._fits = tuple(fits)
        self._pairs = tuple(pairs or against_control)
        self._side = side
        self._joint: Estimates | None = None

    def __repr__(self) -> str:
        n_cells, n_levels = self._estimates.value.shape
        shape = f"{n_cells} x {n_levels} ({self._NOUN}s x levels)"
        return f"<{type(self).__name__}: {self._quantity} at {shape}; {self.model._description}>"

    @property
    def params(self) -> pd.Series:
        """The estimates, (KT,)."""
        return pd.Series(self._estimates.value.flatten(), index=self._index())

    @property
    def bse(self) -> pd.Series:
        """The standard errors, (KT,)."""
        return pd.Series(self._estimates.std_error.flatten(), index=self._index())

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors, (KT,)."""
        return self.summary_frame()["z"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for zero, one estimate at a time, (KT,)."""
        return self.summary_frame()["P>|z|"].rename(None)

    @property
    def param_names(self) -> list[str]:
        """Flat labels of the estimates: ``tau[0.25]`` for one profile, else ``old[0.25]``."""
        return estimate_names(self._estimates)

    @property
    def nobs(self) -> int:
        """The number of rows in all arms together; of several outcomes, the largest."""
        return max(sum(fit.run.description.arm_sizes) for fit in self._fits)

    @property
    def tau(self) -> Floats:
        """The levels, in increasing order, (T,)."""
        return self._estimates.tau.copy()

    @property
    def model(self) -> Any:
        """A shallow copy of the `HQTE` that was fitted."""
        from hqte._model import HQTE  # which imports the results that it returns

        return HQTE._behind([fit.run for fit in self._fits], self.param_names)

    def arm(self, d: int | None = None, *, label: Any = None) -> Self:
        """Take one arm's quantiles, in place of the difference between the arms.

        Parameters
        ----------
        d : {0, 1}, optional
            0 for the control arm, 1 for the treated arm, or for each of several.
        label : scalar, optional
            In place of `d`, a value of the treatment.

        Returns
        -------
        Self
            Results with the same interface, at the same profiles and levels.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> (results.arm(1).params - results.arm(0).params).equals(results.params)
        True
        """
        baseline = self._pairs[0].baseline
        if label is not None and d is None:
            own = self._find_arm(label, "label")
            if own == baseline:
                return type(self)(self._fits, self._pairs, 0)
            return type(self)(self._fits, [Curve(own, baseline)], 1)
        if not isinstance(d, Integral | np.bool_) or d not in (0, 1) or label is not None:
            control, *treated = (self._arm_labels[d] for d in self._compared)
            raise ValueError(
                f"d must be 0 for the control arm ({control}) or 1 for the treated arm "
                f"({', '.join(treated)}); got {d!r}. Or pass only label=, a value of the treatment."
            )
        return type(self)(self._fits, self._pairs, int(d))

    @suggests_keywords
    def select(self, outcome: Labels = None, arm: Any = None) -> Self:
        """Take one outcome, one arm's effect, or both. Nothing is fitted again.

        Parameters
        ----------
        outcome : str or list of str, optional
            The name of an outcome, or of several; by default all.
        arm : scalar or list, optional
            The label of an arm, or of several; by default all.

        Returns
        -------
        Self
            Results whose index lacks each level of which only one is left.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> data["arm"] = data.treat.map({0: "none", 1: "low"}).mask(data.index % 3 == 0, "high")
        >>> results = HQTE.from_formula("y + x9 ~ x1 + x2 | arm", data, control="none").fit()
        >>> results.select("y", "low").params.index.tolist()
        [('mean', 0.5)]
        """
        fits = self._fits
        pairs = self._pairs
        baseline = self._pairs[0].baseline
        if outcome is not None:
            by_name = dict(zip(self._outcomes, fits, strict=True))
            names = [check_choice("outcome", name, by_name) for name in _as_list(outcome)]
            fits = tuple(by_name[name] for name in dict.fromkeys(names))
        if arm is not None:
            arms = dict.fromkeys(self._find_arm(each, "arm") for each in _as_list(arm))
            if baseline in arms:
                name = self._arm_labels[self._compared[0]]
                raise ValueError(
                    f"{name!r} is the arm with which the others are compared, so it has no "
                    "effect. For its quantiles call arm(0), and for another baseline contrast()."
                )
            pairs = tuple(Curve(d, baseline) for d in arms)
        return type(self)(fits, pairs, self._side)

    def contrast(self, first: Any, second: Any) -> Self:
        """Take the difference of any two arms, in the population of all.

        Parameters
        ----------
        first, second : scalar
            Values of the treatment.

        Returns
        -------
        Self
            The first arm less the second, which `arm` then calls the control arm.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> data["arm"] = data.treat.map({0: "none", 1: "low"}).mask(data.index % 3 == 0, "high")
        >>> results = HQTE.from_formula("y + x9 ~ x1 + x2 | arm", data, control="none").fit()
        >>> results.contrast("high", "low").params.index.names
        FrozenList(['outcome', 'profile', 'tau'])
        """
        pair = Curve(self._find_arm(first, "first"), self._find_arm(second, "second"))
        if pair.arm == pair.baseline:
            raise ValueError(f"A contrast needs two different arms; got {first!r} twice.")
        return type(self)(self._fits, [pair])

    @suggests_keywords
    def adjusted_pvalues(
        self, method: str = "max-t", *, reps: int = DEFAULT_REPS, rng: SeedLike = None
    ) -> pd.Series:
        """Adjust the p-values for the number of outcomes, arms, profiles and levels.

        Parameters
        ----------
        method : {"max-t", "holm", "fdr"}, default "max-t"
            The first two bound the probability of any false finding. ``"max-t"`` is Romano and
            Wolf's step-down, which gains power from the estimates' correlation. ``"fdr"`` bounds
            the expected share of false findings (Benjamini and Hochberg).
        reps, rng : optional
            As in `conf_band`.

        Returns
        -------
        Series
            Like `pvalues`. Those that are NaN stay so, and do not count as tests.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> data["arm"] = data.treat.map({0: "none", 1: "low"}).mask(data.index % 3 == 0, "high")
        >>> results = HQTE.from_formula("y + x9 ~ x1 + x2 | arm", data, control="none").fit()
        >>> bool((results.adjusted_pvalues() >= results.pvalues).all())
        True
        """
        method = check_choice("method", method, multiplicity.ADJUSTMENTS)
        reps = bands.check_reps(reps)
        order = in_fixed_order(self._estimates)
        chosen = self._estimates.select(order)
        adjusted = multiplicity.adjusted_pvalues(chosen, method, reps, self._seed(rng))
        return pd.Series(adjusted[np.argsort(order)].ravel(), self._index())

    @suggests_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Compute intervals that cover one estimate at a time.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Lower limits in column 0 and upper limits in column 1, (KT, 2).

        See Also
        --------
        conf_band : Limits that cover a whole curve.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> lower, upper = results.conf_int(alpha=0.1).loc[("mean", 0.5)]
        >>> bool(lower < results.params["mean", 0.5] < upper)
        True
        """
        alpha = check_alpha(alpha)
        limits = np.concatenate([member._intervals(alpha) for member in self._members])
        return pd.DataFrame(limits.reshape(-1, 2), self._index())

    @suggests_keywords
    def conf_band(
        self,
        alpha: float = 0.05,
        *,
        over: str = "tau",
        reps: int = DEFAULT_REPS,
        rng: SeedLike = None,
    ) -> pd.DataFrame:
        """Compute a band that covers at all fitted levels at once.

        Its half-width is the standard error times a simulated quantile of the largest ``|t|``.
        It leaves out zero somewhere exactly when `uniform_test` rejects at level `alpha`.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        over : {"tau", "all"}, default "tau"
            Whether it covers each profile's curve, or all curves together, of all outcomes
            and arms. On results from `HQTEResults.along`, it always covers along the variable too.
        reps : int, default 10000
            The number of Gaussian draws.
        rng : int or numpy.random.Generator, optional
            The source of the draws; by default the seed of the fit.

        Returns
        -------
        DataFrame
            Lower limits in column 0 and upper limits in column 1, (KT, 2).

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> bool((results.conf_band()[0] < results.conf_int()[0]).all())
        True
        """
        alpha = check_alpha(alpha)
        over = check_choice("over", over, bands.FAMILIES)
        reps = bands.check_reps(reps)
        seed = self._seed(rng)
        if self._is_family and over == "all":
            limits = self._family.band(alpha, reps, seed)
        else:
            own = [m._band(m._positions(None), alpha, over, reps, seed) for m in self._members]
            limits = np.concatenate(own)
        return pd.DataFrame(limits.reshape(-1, 2), self._index())

    def cov_params(self) -> pd.DataFrame:
        """Compute the covariance of all estimates, across levels and profiles.

        Returns
        -------
        DataFrame
            Of shape (KT, KT), where KT is at most 10,000.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> results.cov_params().shape
        (3, 3)
        """
        return pd.DataFrame(self._estimates.cov(), self._index(), self._index(), copy=False)

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear restrictions ``R @ params = q``, one at a time.

        Parameters
        ----------
        r_matrix : array_like, tuple or str
            ``R`` of shape (m, KT), a tuple ``(R, q)``, or equations in `param_names` that are
            separated by commas. A Series, or the columns of a DataFrame, labelled like `params`
            or `param_names` are matched by label; estimates that they omit count as zero.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``effect``, ``sd``, ``statistic`` and ``pvalue`` of shape (m,).

        Examples
        --------
        >>> from hqte import HQTE, Profile, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> z = {"low": Profile.at({"x3": -1}), "high": Profile.at({"x3": 1})}
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75], z)
        >>> results.t_test("high[0.5] = low[0.5]").pvalue < 0.05
        array([ True])
        """
        combined, _, values = self._restrict(r_matrix)
        names = [f"c{row}" for row in range(len(values))]
        title = "Test for Constraints"
        return NamedContrasts(combined, names, title, null=values)

    def wald_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear restrictions ``R @ params = q`` jointly.

        Parameters
        ----------
        r_matrix : array_like, tuple or str
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With a chi-squared ``statistic``, its ``pvalue``, and in ``df_denom`` the rank of
            the restrictions' covariance. With clusters or replicates the p-value is from
            Hotelling's distribution.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> results.wald_test("tau[0.25] = tau[0.5] = tau[0.75]").df_denom
        2
        """
        return tests.wald_result(*linear.wald_test(*self._restrict(r_matrix)))

    @suggests_keywords
    def integrate(
        self,
        lower: float | None = None,
        upper: float | None = None,
        *,
        weight: Weight = None,
        average: bool = False,
    ) -> ContrastResults:
        """Integrate each profile's curve over levels, by the trapezoid rule.

        Parameters
        ----------
        lower, upper : float, optional
            The limits; by default the ends of the fitted grid. Between two fitted levels, the
            integrand is interpolated linearly. Beyond the grid is an error.
        weight : callable or array_like, optional
            A function of the level, or its T values on the grid, that multiplies the curve.
        average : bool, default False
            Whether to divide by the integral of the weight.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A row per profile, with its test of zero.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> results.integrate(0.25, 0.5, average=True).summary_frame().index.tolist()
        ['mean']
        """
        estimates = self._estimates
        tau = estimates.tau
        rule = linear.integration_rule(tau, lower, upper, weight, average)
        estimates.require_errors(rule != 0, "The integral")
        integrals = linear.integrate(estimates, rule)
        span = f"[{format_level(lower or tau[0])}, {format_level(upper or tau[-1])}]"
        kind = ("" if weight is None else "weighted ") + ("average" if average else "integrated")
        title = f"{kind} {self._quantity} over {span}".capitalize()
        warned = self._has_warning @ (rule != 0)
        return tests.by_cell(self, integrals, title, warned, are_means=average)

    @suggests_keywords
    def uniform_test(
        self,
        null: str = "zero",
        *,
        over: str = "tau",
        reps: int = DEFAULT_REPS,
        rng: SeedLike = None,
    ) -> UniformTestResults:
        """Test a hypothesis at all fitted levels at once, by the largest t statistic.

        Estimates that are NaN, because they are not identified, take no part.

        Parameters
        ----------
        null : str, default "zero"
            That the curve is ``"zero"``, ``"constant"`` across levels, ``"nonnegative"``,
            ``"nonpositive"``, or ``"homogeneous"`` across profiles. ``"equal arms"`` is that no
            two arms differ, the control arm included.
        over : {"tau", "all"}, default "tau"
            A test for each curve, or one for all. ``"homogeneous"`` always spans the profiles, and
            ``"equal arms"`` the arms.
        reps : int, default 10000
            The number of Gaussian draws.
        rng : int or numpy.random.Generator, optional
            The source of the draws; by default the seed of the fit, as in `conf_band`.

        Returns
        -------
        UniformTestResults
            Statistics and p-values.

        Examples
        --------
        >>> from hqte import HQTE, Profile, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> z = {"low": Profile.at({"x3": -1}), "high": Profile.at({"x3": 1})}
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75], z)
        >>> bool(results.uniform_test("homogeneous").pvalue["all"] < 0.05)
        True
        """
        return tests.uniform_test(self, null, over, reps, rng)

    @suggests_keywords
    def summary_frame(self, alpha: float = 0.05, *, flags: bool = False) -> pd.DataFrame:
        """Collect the estimates, their tests and their pointwise intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        flags : bool, default False
            Whether to add the column ``warnings``, with the class and the finding of each
            warning about the row. It is empty text where there is none.

        Returns
        -------
        DataFrame
            Of shape (KT, 6), or (KT, 7) with flags.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> results.summary_frame().columns.tolist()
        ['coef', 'std err', 'z', 'P>|z|', 'Conf. Int. Low', 'Conf. Int. Upp.']
        """
        frame = summary_frame(self._estimates, self.conf_int(alpha))
        if check_flag("flags", flags):
            frame["warnings"] = warnings.flags(self._findings, self.tau).ravel()
        return frame

    @suggests_keywords
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Tabulate the estimates, each curve's average and uniform tests, and every warning.

        More than 12 profiles share one table, which leaves out the middle of more than 60 rows.

        Parameters
        ----------
        yname : str, optional
            A name for the outcome.
        xname : sequence of str, optional
            KT names for the estimates, in place of `param_names`.
        title : str, optional
            A title for the table.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``. Labels stay text
            in each. The LaTeX needs the booktabs package.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> print(results.summary())
                      Heterogeneous Quantile Treatment Effect Results
        ===...
        """
        tables = presentation.summary_tables(self, yname, xname, title, alpha)
        return EscapedSummary(tables, notes.of_summary(self))

    @suggests_keywords
    def table(self, alpha: float = 0.05, *, labels: Mapping[Any, str] | None = None) -> Summary:
        """Lay the estimates out for a journal: outcomes and levels down, arms and profiles across.

        Parameters
        ----------
        alpha : float, default 0.05
            An estimate gets a star if its interval at this level leaves out zero.
        labels : mapping, optional
            What to call any of the outcomes, arms and profiles.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With standard errors in brackets, and a dagger on estimates that have a warning.
            It renders as `summary` does.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> print(results.table().as_csv())
        Effect on y
        Quantile level,Mean profile
        0.25,...
        """
        return presentation.table(self, alpha, labels)

    @suggests_keywords
    def plot(
        self,
        profile: Labels = None,
        *,
        alpha: float = 0.05,
        band: str | None = "both",
        ax: Any = None,
        overlay: bool = False,
        sharey: bool = True,
    ) -> "Figure":
        """Plot the curve over levels with its bands, in one panel per profile.

        Several outcomes have panels and scales of their own, and several arms a curve each in them.
        A cross marks each estimate that has a warning. Results from `HQTEResults.along` and
        `HQTE.fit_sorted` have their profiles on the horizontal axis, unless some are named.

        Parameters
        ----------
        profile : str or list of str, optional
            The labels of the profiles to plot; by default all.
        alpha : float, default 0.05
            One minus the confidence level.
        band : {"both", "pointwise", "uniform", None}, default "both"
            Whether to shade the limits of `conf_int`, of `conf_band`, both or neither.
        ax : Axes or sequence of Axes, optional
            One for each profile; by default a new figure is made.
        overlay : bool, default False
            Whether to draw all profiles in one panel; along a variable, all subgroups in a panel
            per level.
        sharey : bool, default True
            Whether the panels of a new figure share their vertical scale.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> results.plot(band="uniform").axes[0].get_ylabel()
        'Effect on y'
        """
        return presentation.plot(self, profile, alpha, band, ax, overlay, sharey)

    @suggests_keywords
    def plot_arms(self, profile: Labels = None, *, ax: Any = None) -> "Figure":
        """Plot the arms' quantile curves with their 95% uniform bands.

        Parameters
        ----------
        profile, ax : optional
            As in `plot`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> results.plot_arms().axes[0].get_ylabel()
        'Quantile of y'
        """
        return presentation.plot_arms(self, profile, ax)

    @suggests_keywords
    def save(self, fname: PathLike, remove_data: bool = False) -> None:
        """Write the results to a file that every later release can open.

        The file holds JSON and plain arrays, and no pickle. If saving fails, any old file of
        that name stays whole.

        Parameters
        ----------
        fname : str or path
            The file, whose name is used as it is.
        remove_data : bool, default False
            Whether to leave out the rows, and all that tells of fewer than five of them. Tables,
            bands and tests still work; whatever needs rows, such as `at` and `balance_table`,
            does not.

        Raises
        ------
        PermissionError
            If the file exists and is write-protected.

        Examples
        --------
        >>> from tempfile import TemporaryDirectory
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> with TemporaryDirectory() as folder:
        ...     results.save(f"{folder}/effects.hqte", remove_data=True)
        """
        fits: Sequence[Fit] = self._fits
        if check_flag("remove_data", remove_data):
            fits = public_fits(fits, self._pairs)
        effects = [fit.effects.curve(pair) for fit in fits for pair in self._pairs]
        archive.save(fname, self._KIND, (fits, self._pairs, self._side), effects)

    @classmethod
    @suggests_keywords
    def load(cls, fname: PathLike, *, eval_env: int | Mapping[str, Any] = 0) -> Self:
        """Read results that `save` wrote.

        Opening a file runs no code. But the stored formula is Python, and `at` evaluates it:
        call `at` only on files from a source that you trust.

        Parameters
        ----------
        fname : str or path
            The file.
        eval_env : int or mapping, default 0
            Where the formula finds functions of your own, as in `HQTE.from_formula`.

        Returns
        -------
        Self
            Results with the saved numbers.

        Raises
        ------
        ValueError
            If the file is foreign, damaged, or of a newer format.

        Examples
        --------
        >>> from tempfile import TemporaryDirectory
        >>> from hqte import HQTE, HQTEResults, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> with TemporaryDirectory() as folder:
        ...     results.save(f"{folder}/effects.hqte")
        ...     HQTEResults.load(f"{folder}/effects.hqte").params.equals(results.params)
        True
        """
        namespace = capture_namespace(eval_env, reference=2)  # this frame and its decorator's
        fit: Any = Fit
        record = tuple[tuple[fit[cls._DETAILS], ...], tuple[Curve, ...], int | None]  # type: ignore[name-defined]
        return cls(*archive.load(fname, cls._KIND, record, namespace))

    # The hooks. Every table, summary and plot takes its words, limits and tests from them.

    @abstractmethod
    def _title(self) -> str:
        """The summary's title, which the word "Results" follows."""

    @abstractmethod
    def _method_facts(self) -> dict[str, str]:
        """The rows of the summary's header that say how the estimates were made."""

    def _intervals(self, alpha: float) -> Floats:
        """Pointwise limits, (K, T, 2)."""
        return pointwise.pointwise_intervals(self._estimates, alpha)

    def _band(self, cells: list[int], alpha: float, over: str, reps: int, seed: int) -> Floats:
        """Uniform limits for the cells at these positions, (cells, T, 2)."""
        chosen = self._estimates.select(cells)
        return bands.uniform_band(chosen, alpha, over=over, reps=reps, seed=seed)

    def _test(self, null: str, over: str, reps: int, seed: int) -> bands.UniformTest:
        """A uniform test; NaN where it needs a standard error that is NaN."""
        return bands.uniform_test(self._estimates, null, over=over, reps=reps, seed=seed)

    def _inversion(self) -> Inversion | None:
        """What the limits need at levels that have no normal ones."""
        return None

    def _axis(self) -> Axis | None:
        """The axis on which the first cells lie, if they have an order."""
        return None

    def _captions(self) -> tuple[str, ...]:
        """What plots and warnings call the cells."""
        return self._effects.cells

    def _facts(self) -> Facts:
        """The left and the right column of the summary's header."""
        model = self._run.description
        cells = self._estimates.cells
        control, *treated = self._compared
        left = {
            "Dep. Variable": model.endog_name,
            "Treatment": model.treatment_of(self._arms),
            **self._method_facts(),
            self._NOUN.capitalize(): cells[0] if len(cells) == 1 else f"{len(cells)} {self._NOUN}s",
        }
        right = {
            "No. Observations": str(self.nobs),
            "Treated / Control": " / ".join(str(model.arm_sizes[d]) for d in (*treated, control)),
            "No. Regressors": str(len(model.exog_names)),
            "Covariance Type": self._run.sampling.cov_type,
        }
        return left, right

    def _notes(self) -> list[str]:
        """The notes below the summary."""
        return notes.common(self)

    # What the public methods share.

    @property
    def _fit(self) -> Fit[Details]:
        if self._fits[1:]:
            raise ValueError(
                f"This is about one outcome, and these results have {len(self._fits)}. Choose one "
                f"first, as in results.select(outcome={self._outcomes[0]!r})."
            )
        return self._fits[0]

    @property
    def _curve(self) -> Curve:
        first, *others = self._curves
        if others:
            raise ValueError(
                f"This is about one pair of arms, and these results have {1 + len(others)}. Choose "
                f"one first, as in results.select(arm={self._arm_labels[first.arm]!r})."
            )
        return first

    @property
    def _curves(self) -> list[Curve]:
        """Those that are shown of each outcome."""
        if self._side is None:
            return list(self._pairs)
        return [Curve(d) for d in (self._compared[1:] if self._side else self._compared[:1])]

    @property
    def _run(self) -> Run:
        return self._fit.run

    @property
    def _effects(self) -> Effects:
        return self._fit.effects

    @property
    def _details(self) -> Details:
        return self._fit.details

    @property
    def _estimates(self) -> Estimates:
        """The curves that are shown."""
        if not self._is_family:
            return self._effects.curve(self._curve)
        if self._joint is None:
            joint = joint_estimates([fit.effects for fit in self._fits], self._curves)
            self._joint = replace(joint, cells=self._cell_names(lambda m: m._effects.cells, ":"))
        return self._joint

    @property
    def _compared(self) -> list[int]:
        """The baseline, and then the arms that are compared with it."""
        return [self._pairs[0].arms[0], *(pair.arm for pair in self._pairs)]

    @property
    def _arms(self) -> list[int]:
        """The arms on which the curves rest."""
        return list(dict.fromkeys(d for curve in self._curves for d in curve.arms))

    @property
    def _arm_labels(self) -> tuple[str, ...]:
        return self._fits[0].run.description.arm_labels

    def _arm_name(self, d: int) -> str:
        """As in "the treated arm", or of several "the 'aide' arm"."""
        return name_arms(self._arm_labels)[d]

    @property
    def _arm_title(self) -> str:
        """The arm that is shown, in a title."""
        name = self._arm_name(self._curve.arm)
        return name[:1].upper() + name[1:]

    @property
    def _legend(self) -> dict[int, str]:
        """What plots call the `_compared` arms."""
        return {d: self._fits[0].run.description.arm_names[d] for d in self._compared}

    def _find_arm(self, value: Any, argument: str) -> int:
        labels = self._arm_labels
        return labels.index(check_choice(argument, as_text(value), labels))

    @property
    def _quantity(self) -> str:
        """What the curves are, in words."""
        if self._side is None:
            return "effect"
        return "quantile" if self._arms[1:] else f"{self._arm_name(self._arms[0])} quantile"

    @property
    def _findings(self) -> list[tuple[Finding, ...]]:
        """By cell, those that bear on its arms."""
        return [
            tuple(each for each in own if each.arm is None or each.arm in member._arms)
            for member in self._members
            for own in member._effects.findings
        ]

    @property
    def _has_warning(self) -> Mask:
        return warnings.flags(self._findings, self.tau).astype(bool)

    def _warned(self) -> Self:
        """Raise the warnings of a fit that is new."""
        own = [note for fit in self._fits for note in fit.run.own_notes]
        warnings.warn_of_findings(self._findings, self._NOUN, self._all_captions, own)
        return self

    def _warn(self, findings: Sequence[Sequence[Finding]]) -> None:
        """Raise the warnings of a further estimate in each cell of one outcome."""
        warnings.warn(warnings.merge_findings(findings, self._NOUN, self._captions()))

    def _index(self, *inner: pd.Index) -> pd.MultiIndex:
        return keyed_index(*self._cell_keys, level_index(self._estimates), *inner)

    def _position(self, label: Any, argument: str | None = None) -> int:
        """The position of the cell with this label; None means the only one."""
        cells = self._effects.cells
        if label is None and len(cells) == 1:
            return 0
        if label is None:
            raise ValueError(
                f"These results have {len(cells)} {self._NOUN}s, so name one, as in "
                f"profile={cells[0]!r}."
            )
        if str(label) not in cells:
            raise ValueError(
                f"{argument or self._NOUN} must be the label of a fitted {self._NOUN}; "
                f"got {label!r}. {list_choices(label, cells)}{self._FOR_OTHER_CELLS}"
            )
        return cells.index(str(label))

    def _positions(self, labels: Any) -> list[int]:
        """The positions of the cells with this label or these labels; None means all."""
        if labels is None:
            return list(range(len(self._effects.cells)))
        several = isinstance(labels, list | tuple) and len(labels) > 0
        return [self._position(label) for label in (labels if several else [labels])]

    def _panel_titles(self, labels: Any) -> list[str]:
        captions = [self._captions()[k] for k in self._positions(labels)]
        return [self._TITLES.get(caption, caption) for caption in captions]

    def _seed(self, rng: SeedLike) -> int:
        """The seed of a simulation: the fit's own, unless another is given."""
        return self._fits[0].run.settings.seed if rng is None else resolve_seed(rng)

    def _restrict(self, r_matrix: Any) -> tuple[linear.Combinations, Floats, Floats]:
        names = self.param_names
        matrix, values = read_restrictions(match_labels(r_matrix, names, self._index()), names)
        return *linear.combine(self._estimates, matrix), values

    @property
    def _among(self) -> str:
        """The words that confine the estimates to some of the population."""
        return AMONG_COMPLIERS if self._fits[0].run.description.has_instrument else ""

    @property
    def _axis_label(self) -> str:
        return self._label_of(self._run.description.endog_name)

    def _label_of(self, outcome: str) -> str:
        link = "on" if self._curves[0].is_effect else "of"
        return f"{self._quantity[0].upper()}{self._quantity[1:]} {link} {outcome}{self._among}"

    # A family of outcomes and arms, from its members.

    @property
    def _is_family(self) -> bool:
        return len(self._fits) * len(self._curves) > 1

    @property
    def _has_several_cells(self) -> bool:
        """In all outcomes together, each of which may have only some of the groups."""
        return len({cell for fit in self._fits for cell in fit.effects.cells}) > 1

    @property
    def _outcomes(self) -> list[str]:
        return [fit.run.description.endog_name for fit in self._fits]

    @property
    def _by_outcome(self) -> list[Self]:
        if len(self._fits) == 1:
            return [self]
        return [type(self)([fit], self._pairs, self._side) for fit in self._fits]

    @property
    def _members(self) -> list[Self]:
        """Results of one outcome and one curve each, in the order of the index."""
        if not self._is_family:
            return [self]
        pairs = self._pairs[: len(self._curves)]
        return [type(self)([fit], [pair], self._side) for fit in self._fits for pair in pairs]

    @property
    def _member_by_cell(self) -> list[Self]:
        return [member for member in self._members for _ in member._effects.cells]

    @property
    def _family(self) -> Family:
        outcomes = [fit.effects for fit in self._fits]
        inversions = [each._inversion() for each in self._by_outcome]
        return Family(outcomes, inversions, self._curves, self._estimates)

    @property
    def _outcome_keys(self) -> list[tuple[str, ...]]:
        """Each outcome's entry in the index, which is empty if there is only one."""
        return [(name,) for name in self._outcomes] if self._fits[1:] else [()]

    @property
    def _arm_keys(self) -> list[tuple[str, ...]]:
        curves = self._curves
        return [(self._arm_labels[curve.arm],) for curve in curves] if curves[1:] else [()]

    @property
    def _member_keys(self) -> tuple[list[tuple[str, ...]], list[str]]:
        """The members' entries in the index, and the names of those levels."""
        keys = [outcome + arm for outcome in self._outcome_keys for arm in self._arm_keys]
        return keys, ["outcome"] * bool(self._fits[1:]) + ["arm"] * bool(self._curves[1:])

    @property
    def _cell_keys(self) -> tuple[list[tuple[str, ...]], list[str]]:
        keys, nouns = self._member_keys
        own = zip(keys, self._members, strict=True)
        return [(*key, cell) for key, m in own for cell in m._effects.cells], [*nouns, self._NOUN]

    def _cell_names(self, own: Callable[[Self], Sequence[str]], joint: str) -> tuple[str, ...]:
        """Each cell's outcome, arm and ``own`` name, as far as there are several."""
        is_named = self._has_several_cells or not self._is_family
        names = []
        for key, member in zip(self._member_keys[0], self._members, strict=True):
            names += [joint.join([*key, cell] if is_named else key) for cell in own(member)]
        return tuple(names)

    @property
    def _all_captions(self) -> tuple[str, ...]:
        return self._cell_names(lambda member: member._captions(), ", ")


def _as_list(given: Any) -> list:
    """One label or several. An empty list stays one label, for which no choice is found."""
    return list(given) if pd.api.types.is_list_like(given) and len(given) else [given]
