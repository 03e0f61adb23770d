"""The results of a fit, and all that can be asked of them."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.stats.contrast import ContrastResults

from hqte._analysis import figures, frames, hypotheses, loading, saving
from hqte._analysis.summary import summarize
from hqte._analysis.view import View
from hqte._arguments import SeedLike, suggests_keywords
from hqte._data import capture_namespace
from hqte._inference.integrals import Weight
from hqte._inference.uniform import DEFAULT_REPS
from hqte._report.archive import PathLike
from hqte._report.uniform_test import UniformTestResults
from hqte._typing import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hqte._model import HQTE

Profiles = str | Sequence[str] | None


class HQTEResults:
    """Estimates at K profiles and T levels, as returned by :meth:`HQTE.fit`.

    Results never change: every attribute hands out a fresh object. Estimates are indexed by
    ``(profile, tau)``, profile by profile in the order given, even if there is only one.

    Parameters
    ----------
    view : object
        Private. Results come from `HQTE.fit`, `at`, `arm` and `load`.

    Examples
    --------
    >>> from hqte import HQTE, Profile, simulation
    >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
    >>> z = {"low": Profile.at({"x3": -1}), "high": Profile.at({"x3": 1})}
    >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75], z)
    >>> bool(results.params["high", 0.5] > results.params["low", 0.5])
    True
    """

    __slots__ = ("_view",)

    default_model_infos: ClassVar[Mapping[str, Callable[[Any], str]]] = MappingProxyType(
        {"N": lambda results: str(results.nobs)}
    )
    """The rows that statsmodels' ``summary_col`` adds below the estimates."""

    def __init__(self, view: View) -> None:
        self._view = view

    def __repr__(self) -> str:
        return f"<HQTEResults: {self._view}>"

    @property
    def params(self) -> pd.Series:
        """The estimates, (KT,)."""
        return frames.series(self._view, self._view.curves.estimate)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, (KT,)."""
        return frames.series(self._view, self._view.curves.std_error)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors, (KT,)."""
        return self.summary_frame()["z"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for zero, one estimate at a time, from the normal law, (KT,)."""
        return self.summary_frame()["P>|z|"].rename(None)

    @property
    def param_names(self) -> list[str]:
        """Flat labels of the estimates: ``tau[0.25]`` for one profile, else ``old[0.25]``."""
        return self._view.param_names

    @property
    def model(self) -> "HQTE":
        """A shallow copy of the model that was fitted."""
        from hqte._model import HQTE  # which imports this module

        return HQTE._behind(self._view)

    @property
    def nobs(self) -> int:
        """The number of rows in both arms together."""
        return self._view.nobs

    @property
    def method(self) -> str:
        """The name of the estimator."""
        return self._view.settings.method

    @property
    def tau(self) -> Floats:
        """The levels, in increasing order, (T,)."""
        return np.array(self._view.settings.tau)

    @property
    def z(self) -> pd.DataFrame:
        """The profiles' design vectors, (K, p)."""
        return frames.design_vectors(self._view)

    @property
    def converged(self) -> bool:
        """Whether every solver behind the estimates met its optimality conditions."""
        return self._view.converged

    @property
    def diagnostics(self) -> pd.DataFrame:
        """What each step of the method did, by ``(profile, tau, arm)``.

        The columns are ``nobs`` (the arm's rows), ``lam``, ``n_selected`` (columns in the
        pilot), ``bandwidth``, ``n_clipped`` (rows whose density was bounded), ``gamma``,
        ``imbalance`` (the largest that the weights leave), ``ess`` (the weights' effective
        sample size), ``converged``, and ``crossing`` (how far the quantile lies below that of a
        lower level; NaN for contrasts and coefficients).
        """
        return frames.diagnostics(self._view)

    @property
    def pilot_params(self) -> pd.DataFrame:
        """The pilot's coefficients: p rows, and columns ``(profile, tau, arm)``.

        They follow selection, so they have no standard errors. For inference on a coefficient,
        use `Profile.coef`.
        """
        return frames.pilot_params(self._view)

    @property
    def densities(self) -> pd.DataFrame:
        """The outcome's density at each row's fitted quantile; columns ``(profile, tau)``."""
        return frames.by_row(self._view, "density")

    @property
    def balancing_weights(self) -> pd.DataFrame:
        """Each row's weight; columns ``(profile, tau)``.

        Within each arm, the weighted sum of the design's rows is close to the profile.
        """
        return frames.by_row(self._view, "balancing_weights")

    def at(self, z: Any) -> "HQTEResults":
        """Estimate at other profiles, reusing all the work that does not depend on them.

        The numbers are those that `HQTE.fit` gives for the same profiles. A bootstrap is run
        again, on the same resamples.

        Parameters
        ----------
        z : dict, Series, DataFrame, array_like, Profile or None
            The profiles, as in `HQTE.fit`.

        Returns
        -------
        HQTEResults
            Results for the new profiles alone.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> results.at({"x3": 1}).z["x3"].tolist()
        [1.0]
        """
        return HQTEResults(self._view.at(z))

    def arm(self, d: int) -> "HQTEResults":
        """Take one arm's conditional quantiles, in place of the difference between the arms.

        Parameters
        ----------
        d : {0, 1}
            0 for the control arm, 1 for the treated arm.

        Returns
        -------
        HQTEResults
            Results with the same interface, at the same profiles and levels.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> (results.arm(1).params - results.arm(0).params).equals(results.params)
        True
        """
        return HQTEResults(self._view.arm(d))

    @suggests_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Compute intervals that hold for one estimate at a time.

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
        conf_band : Limits that hold for a whole curve.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> lower, upper = results.conf_int(alpha=0.1).loc[("mean", 0.5)]
        >>> bool(lower < results.params["mean", 0.5] < upper)
        True
        """
        return frames.pointwise_intervals(self._view, alpha)

    @suggests_keywords
    def conf_band(
        self,
        alpha: float = 0.05,
        *,
        over: str = "tau",
        reps: int = DEFAULT_REPS,
        rng: SeedLike = None,
    ) -> pd.DataFrame:
        """Compute a band that holds at all fitted levels at once.

        Its half-width is the standard error times a simulated quantile of the largest ``|t|``.
        It leaves out zero somewhere exactly when `uniform_test` rejects at level `alpha`.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        over : {"tau", "all"}, default "tau"
            Whether it holds for each profile's curve, or for all curves together.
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
        return frames.uniform_intervals(self._view, alpha, over, reps, rng)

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
        return frames.joint_covariance(self._view)

    @suggests_keywords
    def cov_function(self, profile: str | None = None, other: str | None = None) -> pd.DataFrame:
        """Compute the covariance function H of Giessing and Wang (2023).

        It is `nobs` times a block of `cov_params`.

        Parameters
        ----------
        profile : str, optional
            The label of the rows' profile; required if there are several.
        other : str, optional
            The label of the columns' profile; by default the same.

        Returns
        -------
        DataFrame
            Indexed by level on both sides, (T, T).

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> results.cov_function().columns.tolist()
        [0.25, 0.5, 0.75]
        """
        return frames.covariance_function(self._view, profile, other)

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear restrictions ``R @ params = q``, one at a time.

        Parameters
        ----------
        r_matrix : array_like, tuple or str
            ``R`` of shape (m, KT), a tuple ``(R, q)``, or equations in `param_names` that are
            separated by commas.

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
        return hypotheses.t_test(self._view, r_matrix)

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
            the restrictions' covariance.

        Warns
        -----
        HQTEWarning
            If there are too few clusters or replicates for so many restrictions.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> results.wald_test("tau[0.25] = tau[0.5] = tau[0.75]").df_denom
        2
        """
        return hypotheses.wald_test(self._view, r_matrix)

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
        return hypotheses.integrate(self._view, lower, upper, weight, average)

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

        Parameters
        ----------
        null : {"zero", "constant", "nonnegative", "nonpositive", "homogeneous"}, default "zero"
            That the curve is zero, does not vary with the level, is nowhere negative, is
            nowhere positive, or is the same for all profiles.
        over : {"tau", "all"}, default "tau"
            A test for each profile, or one for all. ``"homogeneous"`` is always one for all.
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
        return hypotheses.uniform_test(self._view, null, over, reps, rng)

    @suggests_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Collect the estimates, their tests and their pointwise intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Of shape (KT, 6).

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> results.summary_frame().columns.tolist()
        ['coef', 'std err', 'z', 'P>|z|', 'Conf. Int. Low', 'Conf. Int. Upp.']
        """
        return frames.summary_frame(self._view, alpha)

    @suggests_keywords
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Tabulate the estimates, each curve's average and uniform tests, and every warning.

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
        return summarize(self._view, yname, xname, title, alpha)

    @suggests_keywords
    def plot(
        self,
        profile: Profiles = None,
        *,
        alpha: float = 0.05,
        band: str | None = "both",
        ax: Any = None,
    ) -> "Figure":
        """Plot the curve over levels with its bands, in one panel per profile.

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
        return figures.plot(self._view, profile, alpha, band, ax)

    @suggests_keywords
    def plot_arms(self, profile: Profiles = None, *, ax: Any = None) -> "Figure":
        """Plot both arms' quantile curves with their 95% uniform bands.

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
        return figures.plot_arms(self._view, profile, ax)

    @suggests_keywords
    def plot_balance(self, profile: Profiles = None, *, ax: Any = None) -> "Figure":
        """Plot how far each arm lies from the profile, before and after weighting.

        Up to 20 of the worst balanced columns are shown, in pooled standard deviations, each at
        the level where its gap is widest.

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
        >>> results.at({"x3": 1}).plot_balance().axes[0].get_yticklabels()[-1].get_text()
        'x3'
        """
        return figures.plot_balance(self._view, profile, ax)

    @suggests_keywords
    def plot_cov(self, profile: Profiles = None, *, ax: Any = None) -> "Figure":
        """Plot `cov_function` as a heat map.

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
        >>> results.plot_cov().axes[0].get_title()
        'Mean profile'
        """
        return figures.plot_cov(self._view, profile, ax)

    @suggests_keywords
    def plot_cv(self, profile: Profiles = None, *, ax: Any = None) -> "Figure":
        """Plot the cross-validated loss against gamma, for each arm and level.

        Parameters
        ----------
        profile, ax : optional
            As in `plot`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown.

        Raises
        ------
        ValueError
            If gamma was not chosen by cross-validation.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 100, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit(gamma="1se")
        >>> results.plot_cv().axes[0].get_xscale()
        'log'
        """
        return figures.plot_cv(self._view, profile, ax)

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
            Whether to leave out all that has a value per row. Tables, bands and tests still
            work; `at`, `densities`, `balancing_weights` and `plot_balance` do not.

        Examples
        --------
        >>> from tempfile import TemporaryDirectory
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> with TemporaryDirectory() as folder:
        ...     results.save(f"{folder}/effects.hqte", remove_data=True)
        """
        saving.save(self._view, fname, remove_data)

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
        HQTEResults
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
        return cls(loading.load(fname, namespace))
