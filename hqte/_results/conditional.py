"""The results of a fit at profiles."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from hqte._data.profiles.along import Axis
from hqte._diagnostics.refusals import require_two_arms
from hqte._estimands.along import fit_along
from hqte._estimands.conditional import DIAGNOSTIC_TYPES, ArmDetails, ProfileDetails, fit_outcomes
from hqte._estimands.heterogeneity.prediction import predict
from hqte._estimands.sensitivity.conditional import bound_profiles
from hqte._report import diagnostic_plots, summary
from hqte._report.summary import Facts
from hqte._report.warnings import name_cells
from hqte._results.base import Labels
from hqte._results.labels import level_index
from hqte._results.modifiers import ModifierResults
from hqte._results.sensitivity import DEFAULT_ODDS, SensitivityResults
from hqte._results.shared import Balanced
from hqte._util.arguments import suggests_keywords
from hqte._util.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class HQTEResults(Balanced[ProfileDetails]):
    """Estimates at K profiles and T levels, as returned by :meth:`HQTE.fit`.

    Results never change: every attribute hands out a fresh object. Estimates are indexed by
    ``(profile, tau)``, profile by profile in the order given, even if there is only one.

    Parameters
    ----------
    fits, curves : object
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

    __slots__ = ()

    _KIND = "conditional"
    _DETAILS = ProfileDetails
    _NOUN = "profile"
    _FOR_OTHER_CELLS = " For other profiles, call at() first."
    _TITLES: ClassVar = {"mean": "Mean profile"}

    @property
    def method(self) -> str:
        """The name of the estimator."""
        return self._fits[0].run.settings.method

    @property
    def z(self) -> pd.DataFrame:
        """The profiles' design vectors, (K, p)."""
        if self._fits[1:]:
            return self._by_outcomes(lambda each: each.z)
        index = pd.Index(list(self._effects.cells), name=self._NOUN)
        return pd.DataFrame(self._details.z.copy(), index, list(self._run.description.exog_names))

    @property
    def converged(self) -> bool:
        """Whether every solver behind the estimates met its optimality conditions."""
        return all(np.all(arm.diagnostics["converged"]) for own in self._shown for arm in own)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """What each step of the method did, by ``(profile, tau, arm)``.

        The columns are ``nobs`` (the arm's rows), ``lam``, ``n_selected`` (columns in the
        pilot), ``bandwidth``, ``n_clipped`` (rows whose density was bounded), ``gamma``,
        ``imbalance`` (the largest that the weights leave), ``ess`` (the weights' effective
        sample size), ``converged``, and ``crossing`` (how far the quantile lies below that of a
        lower level; NaN for contrasts and coefficients).
        """
        if self._fits[1:]:
            return self._by_outcomes(lambda each: each.diagnostics)
        index = self._index_with_arms
        table = {
            "nobs": np.resize(np.array(self._run.description.arm_sizes)[self._arms], len(index))
        }
        for name, dtype in DIAGNOSTIC_TYPES.items():
            values = np.array([[arm.diagnostics[name] for arm in own] for own in self._shown])
            values = values if dtype is not int else np.nan_to_num(values)  # none where NaN
            table[name] = values.swapaxes(1, 2).ravel().astype(dtype)
        return pd.DataFrame(table, index=index)

    @property
    def pilot_params(self) -> pd.DataFrame:
        """The pilot's coefficients: p rows, and columns ``(profile, tau, arm)``.

        They follow selection, so they have no standard errors. For inference on a coefficient,
        use `Profile.coef`.
        """
        if self._fits[1:]:
            return self._by_outcomes(lambda each: each.pilot_params, axis=1)
        names = list(self._run.description.exog_names)
        values = np.array([[arm.pilot for arm in own] for own in self._shown]).swapaxes(1, 2)
        return pd.DataFrame(values.reshape(-1, len(names)).T, names, self._index_with_arms)

    @property
    def densities(self) -> pd.DataFrame:
        """The outcome's density at each row's fitted quantile; columns ``(profile, tau)``."""
        return self._by_outcomes(lambda each: each._by_row("density", "densities"), axis=1)

    @property
    def balancing_weights(self) -> pd.DataFrame:
        """Each row's weight; columns ``(profile, tau)``.

        Within each arm, the weighted sum of the design's rows is close to the profile.
        """
        name = "balancing_weights"
        return self._by_outcomes(lambda each: each._by_row(name, name), axis=1)

    @property
    def added_terms(self) -> list[str]:
        """The names of the terms that the learner added to the design's columns."""
        terms = (term for own in self._shown for arm in own for term in arm.added_terms)
        return list(dict.fromkeys(terms))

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
        fits = fit_outcomes([fit.run for fit in self._fits], z)
        return HQTEResults(fits, self._pairs, self._side)._warned()

    @suggests_keywords
    def along(self, variable: str, grid: Any = 20, *, by: Any = None) -> "HQTEResults":
        """Estimate the effect along a covariate, which is set to each value in turn.

        Unless the learner is ``"linear"``, the model gains a spline in a numeric variable.

        Parameters
        ----------
        variable : str
            A variable of the formula, or a column of ``exog``.
        grid : int or array_like, default 20
            The values, or the number of equally spaced ones from the 5th to the 95th percentile.
            For a factor or a binary variable, a number stands for all its levels.
        by : str, list of str, or array_like, optional
            Gives a curve for each subgroup of the rows, as in `Profile.mean`.

        Returns
        -------
        HQTEResults
            A profile for each value, as from `Profile.at`. Its `plot` has the variable on the
            horizontal axis, and its `conf_band` covers all values and levels of a subgroup.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> curve = results.along("x3", [-1, 0, 1])
        >>> curve.z.index.tolist(), curve.plot().axes[0].get_xlabel()
        (['x3=-1', 'x3=0', 'x3=1'], 'x3')
        """
        fits = fit_along([fit.run for fit in self._fits], variable, grid, by)
        return HQTEResults(fits, self._pairs, self._side)._warned()

    @suggests_keywords
    def modifiers(
        self, variables: Labels = None, *, kind: str = "marginal", adjust: str | None = "max-t"
    ) -> ModifierResults:
        """Screen the covariates for those with which the effect varies, at any fitted level.

        The screen is of all fitted rows, whatever the profiles were.

        Parameters
        ----------
        variables : str or list of str, optional
            Variables of the formula, or columns of ``exog``; by default all that vary.
        kind : {"marginal", "partial"}, default "marginal"
            Whether the effect varies with each variable, or does so with the other `variables`
            held fixed.
        adjust : {"max-t", "fdr", None}, default "max-t"
            Whether adjusted p-values bound the probability of any false finding, the expected share
            of false findings, or nothing.

        Returns
        -------
        ModifierResults
            A test for each variable, and its slopes.

        Raises
        ------
        ValueError
            With the article's methods, or with an instrument.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> bool(results.modifiers().summary_frame().loc["x3", "adjusted pvalue"] < 0.05)
        True
        """
        self._require_effect("modifiers()")
        return ModifierResults._of(self._run, variables, kind, adjust)

    @suggests_keywords
    def predict(self, data: Any = None) -> pd.DataFrame:
        """Guess each row's effect, for ranking.

        The guess is shrunk toward the mean effect, and equals it where the data show no modifier.
        So it has no interval, and groups made from it cannot be tested on the same rows: for
        those, use `at` and `HQTE.fit_sorted`.

        Parameters
        ----------
        data : DataFrame or array_like, optional
            Rows with all the covariates; by default those that were fitted. A model of arrays
            also takes a matrix with the columns of ``exog``.

        Returns
        -------
        DataFrame
            Rows by levels. A row with a missing covariate is NaN.

        Raises
        ------
        ValueError
            With the article's methods, or with an instrument.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> results.predict(data.head()).shape
        (5, 3)
        """
        self._require_effect("predict()")
        values, rows = predict(self._run, data)
        return pd.DataFrame(values, rows, level_index(self._estimates), copy=False)

    @suggests_keywords
    def sensitivity(self, odds: Any = DEFAULT_ODDS, *, alpha: float = 0.05) -> SensitivityResults:
        """Bound the estimates in case a hidden confounder moves the odds of treatment.

        Parameters
        ----------
        odds : float or sequence of float, default (1.25, 1.5, 2)
            Factors of at least 1. Each bounds the ratio of the odds of treatment given the
            covariates and the confounder to the odds given the covariates alone (Tan, 2006).
        alpha : float, default 0.05
            Each confidence limit may be wrong with half this probability.

        Returns
        -------
        SensitivityResults
            The bounds, their intervals and the breakdown factors.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
        >>> results.sensitivity(1.5).bounds.columns.tolist()
        ['lower', 'upper', 'ci_lower', 'ci_upper']
        """
        return SensitivityResults(self, bound_profiles, odds, alpha)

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
        others = None if other is None else [self._position(other, "other")]
        matrix = self.nobs * self._effects.curve(self._curve).cov([self._position(profile)], others)
        levels = level_index(self._estimates)
        return pd.DataFrame(matrix, levels, levels.copy())

    @suggests_keywords
    def plot_cov(self, profile: Labels = None, *, ax: Any = None) -> "Figure":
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
        cells = self._positions(profile)
        matrices = [self.nobs * self._effects.curve(self._curve).cov([k]) for k in cells]
        titles = self._panel_titles(profile)
        return diagnostic_plots.plot_covariances(self.tau, matrices, titles=titles, ax=ax)

    @suggests_keywords
    def plot_cv(self, profile: Labels = None, *, ax: Any = None) -> "Figure":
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
        cells = self._positions(profile)
        paths = [
            [
                (d, path, arms[d].diagnostics["gamma"][j])
                for d in self._arms
                for j, path in enumerate(arms[d].cross_validation)
            ]
            for arms in (self._details.arms[k] for k in cells)
        ]
        if not all(paths):
            raise ValueError(
                "gamma was not chosen by cross-validation here, so there is no path to plot. "
                "Fit with gamma='1se', '2se' or 'min'."
            )
        if not any(path.gamma.any() for panel in paths for _, path, _ in panel):
            raise ValueError(
                "Every column is balanced exactly here, so gamma plays no part and there is no "
                "path to plot."
            )
        titles = self._panel_titles(profile)
        arm_names = self._run.description.arm_names
        return diagnostic_plots.plot_loss_paths(paths, titles=titles, arm_names=arm_names, ax=ax)

    @property
    def _shown(self) -> list[list[ArmDetails]]:
        """For each profile, the details of the arms on which the curve rests."""
        return [[own[d] for d in self._arms] for fit in self._fits for own in fit.details.arms]

    @property
    def _index_with_arms(self) -> pd.MultiIndex:
        """The arms come last: a pair's as 0 and 1, and else by their labels."""
        keys = self._arm_labels if self._pairs[1:] else {d: k for k, d in enumerate(self._compared)}
        return self._members[0]._index(pd.Index([keys[d] for d in self._arms], name="arm"))

    def _require_effect(self, name: str) -> None:
        require_two_arms(self._run.design_for(name).sample, name)
        if not self._curve.is_effect:
            raise ValueError(f"{name} is about the effect. Call it on the results, not on arm().")

    def _by_row(self, field: str, name: str) -> pd.DataFrame:
        """A value for each row of the curve's arms, in the data's order."""
        design = self._run.design_for(name)
        values = np.empty((len(self._effects.cells), len(self.tau), self.nobs))
        rows = [design.sample.rows_of(d) for d in self._arms]
        for k, own in enumerate(self._shown):
            for arm, positions in zip(own, rows, strict=True):
                values[k][:, positions] = getattr(arm, field)
        shown = np.sort(np.concatenate(rows))
        table = values.reshape(-1, self.nobs)[:, shown].T
        return pd.DataFrame(table, design.row_labels[shown], self._members[0]._index(), copy=False)

    def _estimator_facts(self) -> tuple[dict[str, str], list[str]]:
        by_profile = [[dict(own[d].facts) for d in self._compared] for own in self._details.arms]
        return summary.estimator_facts(by_profile, self._captions())

    def _axis(self) -> Axis | None:
        return self._details.axis

    def _band(self, cells: list[int], alpha: float, over: str, reps: int, seed: int) -> Floats:
        if (axis := self._details.axis) is None or over != "tau":
            return super()._band(cells, alpha, over, reps, seed)
        limits: dict[int, Floats] = {}
        for k in cells:
            if k not in limits:
                curve = axis.curve_of(k)
                limits.update(
                    zip(curve, super()._band(curve, alpha, "all", reps, seed), strict=True)
                )
        return np.array([limits[k] for k in cells])

    def _captions(self) -> tuple[str, ...]:
        return self._details.captions

    def _title(self) -> str:
        if self._curve.is_effect:
            return "Heterogeneous Quantile Treatment Effect"
        return f"Conditional Quantiles of the {self._arm_title} Arm:"

    def _method_facts(self) -> dict[str, str]:
        return {"Method": self.method}

    def _facts(self) -> Facts:
        learner = self._run.settings.learner
        own = self._estimator_facts()[0]
        return summary.with_estimator(super()._facts(), learner, self.added_terms, own)

    def _weighting(self, k: int) -> tuple[list[Floats], Floats]:
        return [arm.balancing_weights for arm in self._details.arms[k]], self._details.z[k]

    def _notes(self) -> list[str]:
        notes = (
            super()._notes()
            + self._estimator_facts()[1]
            + summary.learner_notes(self._run.settings.learner, self.added_terms)
        )
        for d in self._arms:
            drops = np.array([own[d].diagnostics["crossing"] for own in self._details.arms])
            crossed = [self._captions()[k] for k in np.flatnonzero((drops > 0).any(axis=1))]
            if crossed:
                notes.append(
                    f"The {self._arm_name(d)} arm's fitted quantiles cross, by at most "
                    f"{np.nanmax(drops):.3g} ({name_cells(crossed, self._NOUN)}). They are not "
                    "rearranged; diagnostics has the levels."
                )
        return notes
