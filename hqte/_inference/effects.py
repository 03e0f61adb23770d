"""All arms' estimates with their joint covariance, from which every effect follows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hqte._findings.findings import Finding
from hqte._inference.comparisons import set_aside
from hqte._inference.estimates import Estimates, Part
from hqte._util.arrays import Floats, Indices, Mask


class Curve(NamedTuple):
    """One arm's estimates, or those less a baseline arm's."""

    arm: int
    baseline: int | None = None

    @property
    def is_effect(self) -> bool:
        return self.baseline is not None

    @property
    def arms(self) -> list[int]:
        """The arms on which it rests, the baseline first."""
        return [self.arm] if self.baseline is None else [self.baseline, self.arm]

    def sign(self, arm: int) -> int:
        """The coefficient of an arm."""
        return (arm == self.arm) - (arm == self.baseline)

    def of(self, by_arm: Sequence[Floats] | Floats) -> Floats:
        """The same contrast of any arrays, one for each arm."""
        own = by_arm[self.arm]
        return own if self.baseline is None else own - by_arm[self.baseline]


TWO_ARM_CURVES = (Curve(0), Curve(1), Curve(1, baseline=0))


@dataclass(frozen=True, eq=False)
class Effects:
    """What the fit of any estimand yields: K arms' estimates in C cells at T levels.

    All arms have the same kinds of parts, in the same order. The first ``n_separate`` come from
    each arm's own rows. In the others, a column stands for the same error in every arm.
    """

    arms: tuple[Estimates, ...]
    df: Floats  # (K, K, C, T): of the difference of two arms
    findings: tuple[tuple[Finding, ...], ...]  # by cell
    n_separate: int = 0
    column_biases: Floats | None = None  # (K, C, columns): see `set_aside`
    links: Floats | None = None  # (K, C, T, units): influence values, if there are other outcomes
    # Files of formats 1 and 2 hold the effect by itself, and their arms' parts are not paired.
    stored_effect: Estimates | None = None

    @classmethod
    def stored(
        cls, curves: Sequence[Estimates], findings: tuple[tuple[Finding, ...], ...] = ()
    ) -> "Effects":
        """From the `TWO_ARM_CURVES` of such a file."""
        control, treated, effect = curves
        df = np.array([[control.df, effect.df], [effect.df, treated.df]])
        return cls((control, treated), df, findings, stored_effect=effect)

    @property
    def cells(self) -> tuple[str, ...]:
        return self.arms[0].cells

    @property
    def tau(self) -> Floats:
        return self.arms[0].tau

    def curve(self, curve: Curve) -> Estimates:
        """One arm or effect in all cells. It shares with the arms what parts it can."""
        if curve not in self._curves:
            self._curves[curve] = self.joint([curve])
        return self._curves[curve]

    def joint(self, curves: Sequence[Curve]) -> Estimates:
        """Several curves with the covariance between them; the cells vary fastest."""
        if self.stored_effect is not None:
            return self._as_stored(*curves)
        used = sorted({d for curve in curves for d in curve.arms})
        parts = []
        for j, kind in enumerate(zip(*(arm.parts for arm in self.arms), strict=True)):
            if j < self.n_separate:
                parts += [_signed(kind[d], [curve.sign(d) for curve in curves]) for d in used]
            else:
                factor = _stacked(curves, [part.factor for part in kind])
                parts.append(kind[0].stacked(factor))
        df = [self.df[c.arm, c.baseline] if c.is_effect else self.arms[c.arm].df for c in curves]
        estimates = Estimates(
            cells=self.cells * len(curves),
            tau=self.tau,
            value=_stacked(curves, [arm.value for arm in self.arms]),
            df=np.concatenate(df),
            parts=tuple(parts),
        )
        if self.column_biases is None:
            return estimates
        biases = [[curve.sign(d) * self.column_biases[d] for d in used] for curve in curves]
        return set_aside(estimates, np.block(biases))

    @property
    def n_units(self) -> int:
        return 0 if self.links is None else self.links.shape[3]

    def linking(self, curves: Sequence[Curve]) -> Floats:
        """The links of the curves that `joint` stacks."""
        assert self.links is not None
        return _stacked(curves, list(self.links))

    def with_values(self, values: Floats, without_errors: Mask) -> "Effects":
        """Other estimates, (K, C, T), some of which have no standard error."""
        marks = np.where(without_errors, np.nan, 0.0)[..., None]
        arms = [
            replace(arm, value=value, parts=(*arm.parts, Part(mark)))
            for arm, value, mark in zip(self.arms, values, marks, strict=True)
        ]
        return replace(self, arms=tuple(arms))

    def widened(self, std_errors: Floats) -> "Effects":
        """With a further independent error in each arm, (K, C, T)."""
        arms = [
            replace(arm, parts=(Part(own[..., None]), *arm.parts))
            for arm, own in zip(self.arms, std_errors, strict=True)
        ]
        return replace(self, arms=tuple(arms), n_separate=self.n_separate + 1)

    def labelled(self, cells: tuple[str, ...]) -> "Effects":
        return self._changed(lambda each: replace(each, cells=cells))

    def at_levels(self, levels: Indices) -> "Effects":
        """Those at some of the levels, for parts that have no kernel."""

        def chosen(each: Estimates) -> Estimates:
            parts = tuple(replace(part, factor=part.factor[:, levels]) for part in each.parts)
            value = each.value[:, levels]
            df = each.df[:, levels]
            return replace(each, tau=each.tau[levels], value=value, df=df, parts=parts)

        return replace(self._changed(chosen), df=self.df[..., levels])

    def condensed(self) -> "Effects":
        """The same covariances, in columns that belong to no row or cluster."""
        if self.stored_effect is not None:
            return self._changed(
                lambda each: replace(each, parts=tuple(part.condensed() for part in each.parts))
            )
        kinds = [
            [part.condensed() for part in kind] if j < self.n_separate else condensed_together(kind)
            for j, kind in enumerate(zip(*(arm.parts for arm in self.arms), strict=True))
        ]
        arms = [replace(arm, parts=tuple(k[d] for k in kinds)) for d, arm in enumerate(self.arms)]
        biases = self.column_biases
        if biases is not None and biases.size:
            biases = np.array([Part(own[:, None]).condensed().factor[:, 0] for own in biases])
        return replace(self, arms=tuple(arms), column_biases=biases, links=None)

    @cached_property
    def _curves(self) -> dict[Curve, Estimates]:
        return {}

    def _changed(self, change: Callable[[Estimates], Estimates]) -> "Effects":
        stored = None if self.stored_effect is None else change(self.stored_effect)
        return replace(self, arms=tuple(map(change, self.arms)), stored_effect=stored)

    def _as_stored(self, curve: Curve) -> Estimates:
        assert self.stored_effect is not None
        if not curve.is_effect:
            return self.arms[curve.arm]
        return replace(self.stored_effect, value=curve.sign(1) * self.stored_effect.value)


def _stacked(curves: Sequence[Curve], by_arm: Sequence[Floats]) -> Floats:
    pieces = [curve.of(by_arm) for curve in curves]
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _signed(part: Part, signs: Sequence[int]) -> Part:
    """One arm's own part in each curve. In a single curve its sign cannot matter."""
    if len(signs) == 1:
        return part
    pieces = [sign * part.factor if sign else np.zeros_like(part.factor) for sign in signs]
    return replace(part, factor=np.concatenate(pieces))


def condensed_together(paired: Sequence[Part]) -> list[Part]:
    """One source of error in all arms, in few columns."""
    whole = paired[0].stacked(np.concatenate([part.factor for part in paired])).condensed()
    return [paired[0].stacked(factor) for factor in np.split(whole.factor, len(paired))]
