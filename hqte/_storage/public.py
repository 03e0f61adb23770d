"""The records of a fit as a file without data has them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import singledispatch
from itertools import product
from typing import Any

import numpy as np

from hqte._data.target import Group
from hqte._estimands.conditional import ArmDetails, ProfileDetails
from hqte._estimands.heterogeneity.modifiers import Modifiers
from hqte._estimands.heterogeneity.sorted import Sorting
from hqte._estimands.rules.fit import Rule
from hqte._estimands.rules.tree import Condition, Tree
from hqte._estimands.unconditional.fit import GroupDetails
from hqte._inference.effects import Curve, Effects
from hqte._inference.estimates import Part
from hqte._inference.inversion import InvertedCurve, merged
from hqte._run import Fit, Run
from hqte._storage.disclosure import FEWEST_ROWS, Aliases, Disclosure, every_level
from hqte._util.arrays import NO_INDICES, Floats, Indices, Mask, norms, ratio


def public_fits(fits: Sequence[Fit], pairs: Sequence[Curve]) -> Sequence[Fit]:
    """The same estimates and covariances, without all that tells of a few rows."""
    if fits[0].run.is_public:
        return fits
    patterns = _patterns([fit.run for fit in fits])
    shown = [
        _public_fit(f, Disclosure(f.run, own, pairs)) for f, own in zip(fits, patterns, strict=True)
    ]
    if len(fits) == 1:
        return shown
    return [
        replace(fit, effects=replace(fit.effects, links=links))
        for fit, links in zip(shown, _condensed_links([fit.effects for fit in fits]), strict=True)
    ]


def _patterns(runs: Sequence[Run]) -> Sequence[Indices | None]:
    """In each outcome's rows, a code for the set of outcomes that has the row."""
    if len(runs) == 1:
        return [None]
    rows = [run.design_for("This").rows for run in runs]
    has = np.zeros((len(rows[0].given), len(rows)), bool)
    for k, own in enumerate(rows):
        has[own.kept, k] = True
    codes = np.unique(has, axis=0, return_inverse=True)[1].ravel()
    return [codes[own.kept] for own in rows]


def _condensed_links(outcomes: Sequence[Effects]) -> list[Floats]:
    """The same products between all outcomes, in columns that belong to no row or cluster."""
    links = [each.links for each in outcomes if each.links is not None]
    width = max(each.shape[3] for each in links)
    rows = [each.reshape(-1, each.shape[3]) for each in links]
    rows = [np.pad(each, [(0, 0), (0, width - each.shape[1])]) for each in rows]
    rows = [ratio(each, norms(each).max()) for each in rows]  # whatever the units
    condensed = Part(np.concatenate(rows)[:, None]).condensed().factor
    pieces = np.split(condensed, np.cumsum(list(map(len, rows)))[:-1])
    return [piece.reshape(*each.shape[:3], -1) for piece, each in zip(pieces, links, strict=True)]


def _public_fit(fit: Fit, disclosure: Disclosure) -> Fit:
    aliases = disclosure.aliases
    labels, details = public_details(fit.details, fit, disclosure)
    findings = tuple(tuple(map(aliases.finding, own)) for own in fit.effects.findings)
    effects = replace(fit.effects.condensed().labelled(labels), findings=findings)
    run = Run(
        description=aliases.model(fit.run.description),
        design=None,
        settings=replace(fit.run.settings, regressors=None),
        sampling=fit.run.sampling.without_rows(),
        is_public=True,
    )
    return Fit(run, effects, details)


@singledispatch
def public_details(details: Any, fit: Fit, disclosure: Disclosure) -> tuple[tuple[str, ...], Any]:
    """The cells' labels and an estimand's own details. Each kind of details must register."""
    raise NotImplementedError(f"Nothing says what {type(details).__name__} tells of a row.")


@public_details.register
def _of_profiles(
    details: ProfileDetails, fit: Fit, disclosure: Disclosure
) -> tuple[tuple[str, ...], ProfileDetails]:
    aliases = disclosure.aliases
    labels = fit.effects.cells
    personal, withheld = disclosure.profiles(labels, details)
    rare = [disclosure.rare_coefficients(d) for d in range(len(fit.effects.arms))]

    def named(names: Sequence[str], hidden: Any) -> tuple[str, ...]:
        return tuple(f"#{k}" if hidden[k] else aliases.of(name) for k, name in enumerate(names))

    def public_arm(k: int, d: int) -> ArmDetails:
        arm = details.arms[k][d]
        # In a column that an arm lacks, the imbalance is the entry of z, and gamma must admit it.
        blank = np.nan if withheld[k].any() else 0.0
        blanked = {name: arm.diagnostics[name] + blank for name in ("imbalance", "gamma")}
        return replace(
            arm,
            pilot=np.where(rare[d], np.nan, arm.pilot),
            diagnostics=arm.diagnostics | blanked,
            cross_validation=tuple(replace(p, gamma=p.gamma + blank) for p in arm.cross_validation),
            added_terms=tuple(map(aliases.of, arm.added_terms)),
            density=np.empty((1, 0)),
            balancing_weights=np.empty((1, 0)),
        )

    if (axis := details.axis) is not None:
        prefix = f"{axis.variable}="
        ticks = [aliases.of(prefix + tick).removeprefix(aliases.of(prefix)) for tick in axis.ticks]
        by_curve = personal.reshape(len(axis.subgroups), -1)
        axis = replace(
            axis,
            variable=aliases.of(axis.variable),
            ticks=named(ticks, by_curve.all(axis=0)),
            subgroups=named(axis.subgroups, by_curve.all(axis=1) & any(axis.subgroups)),
            rugs=(),
        )
    return named(labels, personal), ProfileDetails(
        z=np.where(withheld, np.nan, details.z),
        arms=tuple(tuple(public_arm(k, d) for d in range(len(rare))) for k in range(len(labels))),
        captions=named(details.captions, personal),
        axis=axis,
    )


@public_details.register
def _of_groups(
    details: GroupDetails, fit: Fit, disclosure: Disclosure
) -> tuple[tuple[str, ...], GroupDetails]:
    """They keep no outcome but those that are printed as limits or shared by many rows."""
    aliases = disclosure.aliases
    inversion = details.inversion
    labels = tuple(map(aliases.of, fit.effects.cells))
    if inversion is not None:
        contrasts = tuple(pair for pair in disclosure.pairs if pair not in inversion.curves)
        inversion = replace(inversion, contrasts=contrasts)
        curves = (InvertedCurve(inversion, c, fit.effects.curve(c)) for c in inversion.curves)
        limits = tuple(curve.usual_limits(fit.run.settings.seed) for curve in curves)
        pivots = replace(merged([inversion.pivots]), cells=labels)
        inversion = replace(inversion, sets={}, pivots=pivots, limits=limits)
    probabilities = details.probabilities.at_levels(_common_values(details.probabilities, fit.run))
    report = replace(
        details.report,
        added_terms=tuple(map(aliases.of, details.report.added_terms)),
        notes=tuple(map(aliases.of, details.report.notes)),
    )

    def bare(effects: Effects) -> Effects:
        return replace(effects.condensed().labelled(labels), findings=())

    return labels, GroupDetails(
        groups=tuple(Group(name, np.empty(0, bool), details.groups[0].kind) for name in labels),
        report=report,
        probabilities=bare(probabilities),
        means=details.means and bare(details.means),
        inversion=inversion,
    )


@public_details.register
def _of_sorting(
    sorting: Sorting, fit: Fit, disclosure: Disclosure
) -> tuple[tuple[str, ...], Sorting]:
    """A mean times its group's size is a sum, which gives away any row that stands out alone."""
    names = sorting.variables
    if fit.run.design is None:
        aliases = every_level(names)
        withheld = np.ones(sorting.means.shape, bool)
    else:
        aliases = disclosure.aliases
        withheld = np.zeros(sorting.means.shape, bool)
        for groups, g in product(sorting.by_split, range(len(sorting.sizes))):
            withheld[:, g] |= disclosure.rare_features(names, np.flatnonzero(groups == g + 1))
    means = np.where(withheld, np.nan, sorting.means)
    shown = replace(sorting, variables=aliases.of_names(names), means=means, groups=NO_INDICES)
    return fit.effects.cells, shown


@public_details.register
def _of_rule(rule: Rule, fit: Fit, disclosure: Disclosure) -> tuple[tuple[str, ...], Rule]:
    """The tree names no rare category. It takes any unknown label for one.

    If it splits on clusters, it no longer says on which.
    """
    aliases = disclosure.aliases
    tree = rule.tree

    def shown(variable: str, category: str) -> str:
        alias = aliases.names.get(f"{variable}={category}", f"{variable}={category}")
        return alias.removeprefix(f"{variable}=")

    def condition(given: Condition) -> Condition:
        categories = tuple(shown(given.variable, each) for each in given.categories)
        return replace(given, variable=aliases.of_names([given.variable])[0], categories=categories)

    leaves = [replace(x, conditions=tuple(map(condition, x.conditions))) for x in tree.leaves]
    is_withheld = any(str(condition(c)) != str(c) for x in tree.leaves for c in x.conditions)
    common = {
        name: {c: count for c, count in own.items() if count >= FEWEST_ROWS and shown(name, c) == c}
        for name, own in tree.categories.items()
    }
    partly_listed = tuple(name for name, own in common.items() if own != tree.categories[name])
    fills = {
        name: shown(name, fill) if isinstance(fill, str) else fill
        for name, fill in tree.fills.items()
        if not is_withheld
    }
    tree = Tree(tuple(leaves), common, fills, partly_listed, is_withheld)
    return fit.effects.cells, replace(rule, tree=tree)


def public_modifiers(found: Modifiers, aliases: Aliases, rare: Mask) -> Modifiers:
    """The same screen, without the labels and slopes of the ``rare`` features."""
    screen = found.screen
    return replace(
        found,
        model=aliases.model(found.model),
        variables=aliases.of_names(found.variables),
        features=aliases.of_names(found.features),
        warnings=tuple(map(aliases.note, found.warnings)),
        screen=replace(
            screen,
            slope=np.where(rare[:, None], np.nan, screen.slope),
            std_error=np.where(rare[:, None], np.nan, screen.std_error),
            scale=np.where(rare, np.nan, screen.scale),
            df=np.where(rare[:, None], np.nan, screen.df),
        ),
    )


def _common_values(probabilities: Effects, run: Run) -> Indices:
    """The values of the distribution functions that are several rows above the one before."""
    if run.design is None:
        shares = [np.nan_to_num(arm.value).mean(axis=0) for arm in probabilities.arms]
        ranks = np.array(run.description.arm_sizes) @ shares
    else:
        ranks = np.searchsorted(np.sort(run.design.endog), probabilities.tau, side="right")
    steps = np.diff(ranks, prepend=0)
    return np.flatnonzero(steps >= min(FEWEST_ROWS, steps.max()))
