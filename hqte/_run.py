"""The one driver: a model's data and the options in, and a `Fit` out.

An estimand is a function of a `Run`. It takes the fitted models from the run, computes each arm's
influence values in each cell, and hands them back to be turned into `Effects`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from hqte._data import Design, Note
from hqte._data.sample import ARM_NAMES, Sample
from hqte._data.target import Group
from hqte._identification import Checked, prepare, prepare_scorer
from hqte._identification.protocol import Scorer, Scores
from hqte._inference.effects import Effects
from hqte._nuisance.records import Settings
from hqte._nuisance.treatment import TreatmentModels
from hqte._study import bootstrap
from hqte._study.influence import Cell, gather
from hqte._study.sampling import Sampling
from hqte._util.arrays import Floats, Indices, require_memory
from hqte._util.parallel import map_tasks, on_threads, one_blas_thread
from hqte._util.progress import Progress, showing_stages

Details = TypeVar("Details")

# At its peak a fit at profiles holds so many floats for each row and level, and so many more for
# each profile.
SHARED_FLOATS = 7
FLOATS_PER_PROFILE = 2.75


@dataclass(frozen=True)
class Description:
    """What tables say about the model. It holds no rows, so it outlives the data."""

    endog_name: str
    exog_names: tuple[str, ...]
    treatment_name: str
    arm_labels: tuple[str, ...]
    arm_sizes: tuple[int, ...]
    formula: str | None
    weighted: bool
    notes: tuple[Note, ...]
    has_instrument: bool = False
    assignment: str | None = None  # a declared randomisation, in words
    missing_data: tuple[str, ...] = ()  # sentences on what was filled, and who did not respond

    def __str__(self) -> str:
        return (
            f"{self.endog_name} by {self.treatment_name}, {sum(self.arm_sizes):,} rows, "
            f"{len(self.exog_names):,} columns"
        )

    @property
    def n_arms(self) -> int:
        return len(self.arm_labels)

    @property
    def arm_names(self) -> list[str]:
        """Control and Treated, with the treatment's own labels where those say more."""
        if len(self.arm_labels) > 2:
            return [f"Control ({self.arm_labels[0]})", *self.arm_labels[1:]]
        names = [name.capitalize() for name in ARM_NAMES]
        if self.arm_labels in (("0", "1"), ("False", "True")):
            return names
        return [f"{name} ({label})" for name, label in zip(names, self.arm_labels, strict=True)]

    def treatment_of(self, arms: Sequence[int] = (0, 1)) -> str:
        """The treatment's name, with the arm that is shown or the direction of the effect."""
        return f"{self.treatment_name} ({' vs '.join(self.arm_labels[d] for d in reversed(arms))})"

    @classmethod
    def of(cls, design: Design) -> "Description":
        return cls(
            endog_name=design.endog_name,
            exog_names=design.exog_names,
            treatment_name=design.treatment_name,
            arm_labels=design.arm_labels,
            arm_sizes=tuple(np.bincount(design.sample.arm).tolist()),
            formula=design.formula,
            weighted=design.weights is not None,
            notes=design.notes,
            has_instrument=design.sample.instrument is not None,
            assignment=design.sample.assignment.words if design.sample.assignment else None,
            missing_data=design.missing_data,
        )


@dataclass(frozen=True, eq=False)
class Run:
    """One outcome's data, the options of a fit, and the models that are fitted under them."""

    description: Description
    design: Design | None  # None once the data are removed
    settings: Settings
    sampling: Sampling
    is_public: bool = False  # whether it comes from a file that withholds all that tells of a row
    units: Indices | None = None  # see `Sample`
    n_jobs: int = field(default=1, metadata={"saved": False})
    progress: Progress = field(default="auto", metadata={"saved": False})

    def __getstate__(self) -> dict[str, Any]:
        # The models are large, and fitting them again gives the same ones.
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def design_for(self, purpose: str) -> Design:
        """The fitted rows, which ``purpose`` cannot do without."""
        if self.design is None:
            raise ValueError(
                f"{purpose} needs the data, and these results were saved with remove_data=True. "
                "Fit again, or load results that were saved with their data."
            )
        return self.design

    @cached_property
    def sample(self) -> Sample:
        """The rows as the estimators see them, with what they must know of the design."""
        return replace(self.sampling.describe(self.design_for("This").sample), units=self.units)

    @property
    def own_notes(self) -> tuple[Note, ...]:
        """The notes that the fit's options add to those of the model."""
        return self.description.notes[len(self.design_for("This").notes) :]

    @property
    def tau(self) -> Floats:
        return np.array(self.settings.tau)

    @cached_property
    def treatment(self) -> TreatmentModels:
        """The models that no outcome's values enter."""
        return TreatmentModels(self.sample, self.settings)

    def share_with(self, earlier: Sequence["Run"]) -> None:
        """Take those of another outcome under the same options, if one has the same rows."""
        for other in earlier:
            same_rows = np.array_equal(other.sample.responded, self.sample.responded)
            if same_rows and other.sample.exog is self.sample.exog:
                vars(self)["treatment"] = other.treatment
                return

    @cached_property
    def estimator(self) -> Checked:
        """The fitted models behind conditional quantiles."""
        with one_blas_thread():
            return prepare(self.sample, self.settings, self.treatment)

    @cached_property
    def scorer(self) -> Scorer:
        """The fitted models behind a population's distributions."""
        with one_blas_thread():
            return prepare_scorer(self.sample, self.settings, self.treatment)

    def scores(self, group: Group) -> tuple[Scores, ...]:
        """Each arm's scores in a population."""
        if group not in self._scores:
            with one_blas_thread():
                self._scores[group] = group.scores(self.scorer)
        return self._scores[group]

    @cached_property
    def _scores(self) -> dict[Group, tuple[Scores, ...]]:
        return {}

    @contextmanager
    def working(self) -> Iterator[None]:
        """Let the user's threads share a large computation, and show its stages."""
        with one_blas_thread(), showing_stages(self.progress), on_threads(self.n_jobs):
            yield

    def require_room(self, per_row: float, way_out: str = "") -> None:
        """Refuse a fit whose ``per_row`` floats for each row and level cannot be held."""
        n_rows = sum(self.description.arm_sizes)
        n_levels = len(self.tau)
        levels = "1 level" if n_levels == 1 else f"{n_levels:,} levels"
        fewer = "Fit fewer levels at a time." if n_levels > 1 else "Fit a sample of the rows."
        work = f"A fit of {n_rows:,} rows at {levels}"
        require_memory(8 * n_levels * n_rows * per_row, work, f"{way_out} {fewer}".strip())

    def map(self, function: Callable[[Any, int], Any], shared: Any, count: int, name: str) -> list:
        """``function(shared, k)`` for each k below ``count``, on the user's workers."""
        return map_tasks(
            function,
            shared,
            range(count),
            n_jobs=self.n_jobs,
            progress=self.progress,
            description=name,
        )

    def replicates(
        self, statistic: bootstrap.Statistic, n_cells: int, *, within_arms: bool = True
    ) -> list[tuple[bootstrap.Replicate, ...]]:
        """Run the bootstrap that the user asked for; each cell's replicates."""
        assert self.sampling.reps is not None
        plan = bootstrap.Plan(self.sample, statistic, n_cells, self.settings.seed, within_arms)
        drawn = self.map(bootstrap.run_replicate, plan, self.sampling.reps, "Bootstrap")
        return list(zip(*drawn, strict=True))

    def infer(
        self, labels: Sequence[str], cells: Sequence[Cell], statistic: bootstrap.Statistic
    ) -> Effects:
        """Gather the cells, with the errors that the user asked for.

        ``statistic`` repeats the fit on a resample, and is called only for a bootstrap.
        """
        if self.sampling.reps is not None:
            by_cell = self.replicates(statistic, len(cells))
            cells = [
                bootstrap.with_replicates(cell, label, self.tau, replicates)
                for cell, label, replicates in zip(cells, labels, by_cell, strict=True)
            ]
        elif not cells[0].independent and cells[0].scores is None:
            raise ValueError(
                "These estimates have no formula for their standard errors. "
                "Pass cov_type='bootstrap'."
            )
        return gather(labels, self.tau, cells)


@dataclass(frozen=True, eq=False)
class Fit(Generic[Details]):
    """What an estimand finds for one outcome: results wrap it, and a saved file holds it."""

    run: Run
    effects: Effects
    details: Details  # whatever else this estimand reports
