"""An analysis seen as the effect or as one arm: the state behind a results object."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from hqte._analysis.fitting import Fitter
from hqte._analysis.notices import warn_of_concerns
from hqte._analysis.records import Analysis, Data, Description
from hqte._arguments import SeedLike, list_choices, resolve_seed
from hqte._data.sample import ARM_NAMES
from hqte._estimators.records import Settings
from hqte._inference.covariance import ARM_SIGNS, EFFECT, Curves
from hqte._levels import format_level


@dataclass(frozen=True)
class View:
    """An analysis, the curve of it that is shown, and the means to fit further profiles."""

    analysis: Analysis
    fitter: Fitter | None  # None once the data are removed
    curve: int = EFFECT

    @classmethod
    def fit(cls, fitter: Fitter, z: Any, curve: int = EFFECT) -> "View":
        """Fit some profiles, and warn of all that is doubtful."""
        analysis = fitter.analyse(z)
        warn_of_concerns(analysis)
        return cls(analysis, fitter, curve)

    def __str__(self) -> str:
        shape = f"{len(self.labels)} x {len(self.settings.tau)} (profiles x levels)"
        return f"{self.quantity} at {shape}; {self.description}"

    def at(self, z: Any) -> "View":
        """The same curve at other profiles."""
        return self.fit(self._fitter_for("at()"), z, self.curve)

    def arm(self, d: Any) -> "View":
        """One arm's quantiles at the same profiles."""
        if not isinstance(d, Integral | np.bool_) or d not in (0, 1):
            control, treated = self.description.arm_labels
            raise ValueError(
                f"d must be 0 for the control arm ({control}) or 1 for the treated arm "
                f"({treated}); got {d!r}."
            )
        return replace(self, curve=int(d))

    @cached_property
    def curves(self) -> Curves:
        """The estimates and their covariance."""
        fits, signs = self.analysis.fits, ARM_SIGNS[self.curve].items()
        estimate = [sum(sign * fit.arms[arm].estimate for arm, sign in signs) for fit in fits]
        errors = [fit.error for fit in fits]
        return Curves(np.array(self.settings.tau), np.array(estimate), errors, self.curve)

    @property
    def description(self) -> Description:
        return self.analysis.specification.description

    @property
    def settings(self) -> Settings:
        return self.analysis.specification.settings

    @property
    def labels(self) -> tuple[str, ...]:
        return self.analysis.labels

    @property
    def arms(self) -> list[int]:
        """The arms on which the curve rests."""
        return list(ARM_SIGNS[self.curve])

    @property
    def nobs(self) -> int:
        return sum(self.description.arm_sizes)

    @property
    def quantity(self) -> str:
        """What the curve is, in words."""
        return "effect" if self.curve == EFFECT else f"{ARM_NAMES[self.curve]} quantile"

    @property
    def converged(self) -> bool:
        arms = [fit.arms[arm] for fit in self.analysis.fits for arm in self.arms]
        return all(np.all(arm.diagnostics["converged"]) for arm in arms)

    @property
    def param_names(self) -> list[str]:
        prefixes = ("tau",) if len(self.labels) == 1 else self.labels
        levels = [format_level(level) for level in self.settings.tau]
        return [f"{prefix}[{level}]" for prefix in prefixes for level in levels]

    def seed(self, rng: SeedLike) -> int:
        """The seed of a simulation: the fit's own, unless another is given."""
        return self.settings.seed if rng is None else resolve_seed(rng)

    def data_for(self, purpose: str) -> Data:
        """The fitted rows, which ``purpose`` cannot do without."""
        return self._fitter_for(purpose).data

    def position(self, profile: Any, argument: str = "profile") -> int:
        """The position of the profile with this label; None means the only one."""
        if profile is None and len(self.labels) == 1:
            return 0
        if profile is None or str(profile) not in self.labels:
            raise ValueError(
                f"{argument} must be the label of a fitted profile; got {profile!r}. "
                f"{list_choices(profile, self.labels)} For other profiles, call at() first."
            )
        return self.labels.index(str(profile))

    def select(self, profile: Any) -> "View":
        """Only the profiles with this label or these labels; None means all."""
        if profile is None:
            return self
        several = isinstance(profile, list | tuple) and len(profile) > 0
        chosen = [self.position(label) for label in (profile if several else [profile])]
        analysis = replace(
            self.analysis,
            labels=tuple(self.labels[k] for k in chosen),
            z=self.analysis.z[chosen],
            fits=tuple(self.analysis.fits[k] for k in chosen),
        )
        return replace(self, analysis=analysis)

    def _fitter_for(self, purpose: str) -> Fitter:
        if self.fitter is None:
            raise ValueError(
                f"{purpose} needs the data, and these results were saved with remove_data=True. "
                "Fit again, or load results that were saved with their data."
            )
        return self.fitter
