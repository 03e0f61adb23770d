"""The results of a fit of unconditional effects."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults

from hqte._data import Note
from hqte._estimands.sensitivity.unconditional import GroupBounds
from hqte._estimands.unconditional.fit import (
    GroupDetails,
    distributions,
    means_up_to,
    probabilities_at,
)
from hqte._estimands.unconditional.harm import bound_harm
from hqte._estimands.unconditional.tails import Side, Tail, tail_means
from hqte._findings.findings import Finding
from hqte._inference import bands, linear
from hqte._inference.effects import Effects
from hqte._inference.estimates import Estimates
from hqte._inference.inversion import Inversion, InvertedCurve, StoredCurve
from hqte._report import diagnostic_plots, summary
from hqte._report.summary import Facts
from hqte._report.warnings import name_cells, warn
from hqte._results.attrition import AttritionResults
from hqte._results.base import Labels
from hqte._results.distribution import DistributionResults
from hqte._results.harm import HarmResults
from hqte._results.notes import caveats
from hqte._results.sensitivity import DEFAULT_ODDS, SensitivityResults
from hqte._results.shared import Balanced
from hqte._results.tests import by_cell
from hqte._util.arguments import (
    MAX_LEVELS,
    check_alpha,
    check_choice,
    check_number,
    check_share,
    format_levels,
    suggests_keywords,
)
from hqte._util.arrays import Floats
from hqte.exceptions import HQTEWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# What plots and journal tables call a population that is not split into groups.
POPULATIONS = {
    "all": "Whole population",
    "treated": "Among the treated",
    "controls": "Among the controls",
    "overlap": "Overlap population",
    "target": "Target population",
}


class QTEResults(Balanced[GroupDetails]):
    """Estimates in K groups at T levels, as returned by :meth:`HQTE.fit_unconditional`.

    Results never change. Estimates are indexed by ``(group, tau)``, even if there is only one
    group. Where the methods that `HQTEResults` shares say "profile", read "group".

    At a level whose interval touches a mass point, `bse` is NaN, and `conf_int`, `conf_band` and
    `uniform_test` invert tests of the arms' distribution functions.

    Parameters
    ----------
    fits, curves : object
        Private. Results come from `HQTE.fit_unconditional`, `arm` and `load`.

    Examples
    --------
    >>> from hqte import HQTE, simulation
    >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
    >>> results = HQTE.from_formula("y ~ . | treat", data).fit_unconditional([0.25, 0.75])
    >>> results.params.index.tolist()
    [('all', 0.25), ('all', 0.75)]
    """

    __slots__ = ()

    _KIND = "unconditional"
    _DETAILS = GroupDetails
    _NOUN = "group"
    _TITLES = POPULATIONS

    @property
    def added_terms(self) -> list[str]:
        """The names of the terms that the learner added to the design's columns."""
        return list(
            dict.fromkeys(term for fit in self._fits for term in fit.details.report.added_terms)
        )

    @suggests_keywords
    def average_effect(self, horizon: float | None = None) -> ContrastResults:
        """Estimate the effect on the mean; after `arm`, that arm's mean.

        Parameters
        ----------
        horizon : float, optional
            Average the lesser of the outcome and this value: the restricted mean. Required if
            the outcome is censored. It needs the data, and runs a bootstrap again.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A row per group, with its test of zero.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit_unconditional()
        >>> results.average_effect().summary_frame().index.tolist()
        ['all']
        """
        means = [each for outcome in self._by_outcome for each in outcome._means(horizon)]
        outcome = self._each_outcome
        of = outcome if horizon is None else f"min({outcome}, {horizon:g})"
        warned = np.array([bool(own) for own in self._general_findings])
        title = self._about(f"the mean of {of}")
        return by_cell(self, linear.Combinations.joined(means), title, warned)

    @suggests_keywords
    def tail_effect(self, share: float, side: Side = "lower") -> ContrastResults:
        """Estimate the effect on the mean of a tail; after `arm`, that arm's mean there.

        Each arm has its own tail, which need not hold the same people. This needs the data, and
        runs a bootstrap again.

        Parameters
        ----------
        share : float
            The tail's share of the population: 0.2 for a fifth, or 1 for `average_effect`.
        side : {"lower", "upper"}, default "lower"
            The tail with the lowest outcomes, or with the highest.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A row per group, with its test of zero.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit_unconditional()
        >>> results.tail_effect(0.2).summary_frame().index.tolist()
        ['all']
        """
        tail = Tail(check_share("share", share), check_choice("side", side, ("lower", "upper")))
        means = []
        warned = list[bool]()
        for outcome in self._by_outcome:
            outcome._run.design_for("tail_effect()")
            curves, findings = tail_means(outcome._run, outcome._details.groups, tail)
            outcome._warn(findings)
            for member in outcome._members:
                means.append(linear.integrate(member._shown(curves), np.ones(1)))
                warned += map(any, zip(findings, member._general_findings, strict=True))
        part = f"the {'lowest' if side == 'lower' else 'highest'} {100 * tail.share:g}%"
        title = self._about(f"the mean of {part} of {self._each_outcome}")
        return by_cell(self, linear.Combinations.joined(means), title, np.array(warned))

    @suggests_keywords
    def share_harmed(self, threshold: float = 0, *, alpha: float = 0.05) -> HarmResults:
        """Bound the share of the population whose own effect is below a threshold.

        This needs the data, fits the models again in five folds, and runs a bootstrap again.

        Parameters
        ----------
        threshold : float, default 0
            The share is that of ``Y(1) - Y(0) < threshold``. If low outcomes are the good ones,
            fit their negative.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        HarmResults
            Its ``bounds`` have a row per group.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit_unconditional()
        >>> results.share_harmed().bounds.index.tolist()
        ['all']
        """
        threshold = check_number("threshold", threshold)
        alpha = check_alpha(alpha)
        self._run.design_for("share_harmed()")
        if not self._curve.is_effect:
            raise ValueError("share_harmed() compares two arms. Call it without arm().")
        curves, failures = bound_harm(self._run, self._details.groups, self._curve, threshold)
        self._warn(failures)
        outcome = self._run.description.endog_name
        title = f"Share with an effect on {outcome} below {threshold:g}{self._among}"
        notes = caveats(self, self._general_findings)
        return HarmResults(self._shown(curves), alpha, title, notes)

    @suggests_keywords
    def distribution(self, y: ArrayLike | None = None) -> DistributionResults:
        """Estimate the effect on P(Y <= y); after `arm`, that arm's distribution function.

        Parameters
        ----------
        y : float or array_like, optional
            Up to 1,000 values of the outcome. By default they are 19 of its quantiles, or if it
            has at most 25 values, all but the largest. Others need the data, and run a bootstrap
            again.

        Returns
        -------
        DistributionResults
            Estimates by group and value, with intervals, a band and a plot.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit_unconditional()
        >>> results.arm(0).distribution().params.is_monotonic_increasing
        True
        """
        outcome = self._run.description.endog_name
        curves = self._details.probabilities
        if y is not None:
            self._run.design_for("distribution(y)")
            curves, failures = probabilities_at(self._run, self._details.groups, _read_values(y))
            self._warn(failures)
        estimates = self._shown(curves)
        title = self._about(f"P({outcome} <= value)")
        notes = caveats(self, self._general_findings)
        if np.isnan(estimates.value).any():
            notes.append("Estimates are NaN at values that censoring hides.")
        is_effect = self._curve.is_effect
        seed = self._run.settings.seed
        panels = self._panel_titles(None)
        return DistributionResults(estimates, title, outcome, is_effect, seed, notes, panels)

    @suggests_keywords
    def sensitivity(self, odds: Any = DEFAULT_ODDS, *, alpha: float = 0.05) -> SensitivityResults:
        """Bound the estimates in case a hidden confounder moves the odds of treatment.

        Parameters
        ----------
        odds, alpha : optional
            As in `HQTEResults.sensitivity`.

        Returns
        -------
        SensitivityResults
            The bounds, their intervals and the breakdown factors.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit_unconditional()
        >>> results.sensitivity(1.5).bounds.index.tolist()
        [(1.5, 'all', 0.5)]
        """
        return SensitivityResults(self, GroupBounds, odds, alpha)

    @suggests_keywords
    def attrition_bounds(self, alpha: float = 0.05) -> AttritionResults:
        """Bound the estimates in case outcomes are not missing at random.

        Lee's bounds assume instead that treatment moves response one way only. They describe
        those who would respond in either arm. The model needs ``missing="adjust"``.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level of Imbens and Manski's intervals.

        Returns
        -------
        AttritionResults
            The bounds on the quantiles and the mean, with their intervals.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> data.loc[:49, "y"] = None
        >>> model = HQTE.from_formula("y ~ . | treat", data, missing="adjust")
        >>> model.fit_unconditional().attrition_bounds().bounds.index.tolist()
        [('all', 0.5)]
        """
        return AttritionResults._of(self, alpha)

    @suggests_keywords
    def plot_overlap(self, profile: Labels = None, *, ax: Any = None) -> "Figure":
        """Plot the fitted propensities in each arm, in one panel per group.

        With an instrument, they are its own, among the rows with and without it. Several arms
        have a panel each. With a target
        population, they are those of being in it, among its rows and the study's.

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
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit_unconditional()
        >>> results.plot_overlap().axes[0].get_xlabel()
        'Fitted probability of treat'
        """
        cells = self._positions(profile)
        design = self._run.design_for("plot_overlap()")
        sample = design.sample
        groups = [self._details.groups[k] for k in cells]
        titles = self._panel_titles(profile)
        scorer = self._run.scorer
        if groups[0].target is not None:
            scores: list[Any] = [self._run.scores(group)[0] for group in groups]
            panels = [(x.in_target, x.sample.arm < 0, x.sample.weights) for x in scores]
            names = ["Study", "Target"]
            modelled = "being in the target"
        elif sample.n_arms > 2:
            panels = [
                (scorer.propensities[d], sample.arm == d, sample.weights * group.rows)
                for group in groups
                for d in self._compared
            ]
            titles = [f"{title}: {name}" for title in titles for name in self._legend.values()]
            names = ["Other arms", "This arm"]
            modelled = "this arm"
        else:
            panels = [(scorer.propensity, scorer.assigned, sample.weights * g.rows) for g in groups]
            names = self._run.description.arm_names
            modelled = design.treatment_name
            if sample.instrument is not None:
                modelled = design.names.roles["instrument"]
                names = [f"Without {modelled}", f"With {modelled}"]
        xlabel = f"Fitted probability of {modelled}"
        return diagnostic_plots.plot_overlap(
            panels, titles=titles, arm_names=names, xlabel=xlabel, ax=ax
        )

    def _means(self, horizon: float | None) -> list[linear.Combinations]:
        """Those of one outcome, by curve."""
        curves = self._details.means
        if horizon is not None:
            self._run.design_for("average_effect(horizon)")
            limit = check_number("horizon", horizon)
            curves, failures = means_up_to(self._run, self._details.groups, limit)
            self._warn(failures)
        elif curves is None:
            raise ValueError(
                "Censoring hides a tail of the outcome, and so its mean. If that is the upper one, "
                "pass a horizon within the follow-up, for the mean of min(outcome, horizon)."
            )
        return [linear.integrate(member._shown(curves), np.ones(1)) for member in self._members]

    @property
    def _general_findings(self) -> list[list[Finding]]:
        """Those that bear on means and probabilities too, which need no density."""
        return [[c for c in own if c.kind != "density"] for own in self._findings]

    def _shown(self, curves: Effects) -> Estimates:
        """The curve that is shown, of a ratio whose normal limits fail if it is weak."""
        estimates = curves.curve(self._curve)
        weak = np.array(self._details.report.weak)
        if weak.any():
            labels = [estimates.cells[k] for k in np.flatnonzero(weak)]
            groups = name_cells(labels, "group")
            text = f"The instrument is too weak or doubtful for a standard error ({groups})."
            warn([Note(HQTEWarning, text + " Only the quantiles' intervals cover there.")])
        return estimates.without_errors(np.broadcast_to(weak[:, None], estimates.value.shape))

    @property
    def _each_outcome(self) -> str:
        return "each outcome" if self._fits[1:] else self._outcomes[0]

    def _about(self, quantity: str) -> str:
        if self._side is None:
            return f"Effect on {quantity}{self._among}"
        whose = "Each" if self._curves[1:] else self._arm_title
        return f"{whose} arm: {quantity}{self._among}"

    @property
    def _inverted(self) -> InvertedCurve | None:
        """The source of the curve's limits, unless all of them are normal ones."""
        inversion = self._details.inversion
        if inversion is None or not inversion.levels(self._curve).any():
            return None
        if inversion.limits:
            return StoredCurve(inversion, self._curve, self._estimates, self._run.settings.seed)
        return InvertedCurve(inversion, self._curve, self._estimates)

    def _inversion(self) -> Inversion | None:
        return self._details.inversion

    def _intervals(self, alpha: float) -> Floats:
        return (self._inverted.intervals if self._inverted else super()._intervals)(alpha)

    def _band(self, cells: list[int], alpha: float, over: str, reps: int, seed: int) -> Floats:
        find = self._inverted.band if self._inverted else super()._band
        return find(cells, alpha, over, reps, seed)

    def _test(self, null: str, over: str, reps: int, seed: int) -> bands.UniformTest:
        return (self._inverted.test if self._inverted else super()._test)(null, over, reps, seed)

    def _title(self) -> str:
        if self._curve.is_effect:
            return "Unconditional Quantile Treatment Effect"
        return f"Unconditional Quantiles of the {self._arm_title} Arm:"

    def _method_facts(self) -> dict[str, str]:
        return {"Method": self._details.report.method}

    def _facts(self) -> Facts:
        kind = self._details.groups[0].kind
        learner = self._run.settings.learner
        is_named = self._estimates.cells == (kind,) or self._details.report.target
        own: dict[str, str] = {} if is_named else {"Population": kind}
        own |= dict(self._details.report.facts)
        return summary.with_estimator(super()._facts(), learner, self.added_terms, own)

    def _weighting(self, k: int) -> tuple[list[Floats], Floats]:
        (arms,) = distributions(self._run, [self._details.groups[k]])
        sample = self._run.sample
        weights = [
            arm.scores.in_all_rows(arm.loading)[sample.rows_of(d)] for d, arm in enumerate(arms)
        ]
        scores = arms[1].scores  # whose rows include those of any target
        target = scores.sample.exog.cross(scores.shares * arms[1].weights / arms[1].size)
        return [w[None] / w.sum() for w in weights], target

    def _notes(self) -> list[str]:
        notes = [*super()._notes(), *self._details.report.target, *self._details.report.notes]
        if self._inverted:
            where = self._inverted.inversion.levels(self._curve)
            weak = self._details.report.weak
            cause = (
                "the instrument is in doubt"
                if any(weak)
                else "an interval touches a mass point or the data's end"
            )
            groups = [self._estimates.cells[k] for k in np.flatnonzero(where.any(axis=1))]
            notes.append(
                f"At tau = {format_levels(self.tau[where.any(axis=0)])} {cause} "
                f"({name_cells(groups, self._NOUN)}), so there is no standard error. Intervals, "
                "bands and uniform tests there invert bands for the arms' distribution functions."
            )
        return notes + summary.learner_notes(self._run.settings.learner, self.added_terms)


def _read_values(y: Any) -> Floats:
    """A number or a sequence of them, as sorted and distinct values."""
    given = np.atleast_1d(np.asarray(y, dtype=object))
    if given.ndim != 1 or not 1 <= len(given) <= MAX_LEVELS:
        raise ValueError(
            f"y must hold between 1 and {MAX_LEVELS:,} values of the outcome; got the shape "
            f"{given.shape}."
        )
    return np.unique([float(check_number("Each value in y", value)) for value in given])
