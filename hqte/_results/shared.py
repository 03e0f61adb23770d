"""Methods that some kinds of results have in common."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self

import pandas as pd

from hqte._data.sample import ARM_NAMES
from hqte._report import balance
from hqte._results.base import Labels, Results
from hqte._run import Details
from hqte._storage import archive
from hqte._storage.archive import PathLike
from hqte._util.arguments import check_flag, suggests_keywords
from hqte._util.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Balanced(Results[Details]):
    """Results in which each arm's rows are weighted toward a target."""

    __slots__ = ()

    @suggests_keywords
    def balance_table(self, profile: str | None = None) -> pd.DataFrame:
        """Tabulate how far each arm lies from the target, before and after weighting.

        Parameters
        ----------
        profile : str, optional
            The label of the profile or group; required if there are several.

        Returns
        -------
        DataFrame
            A row for each column of the design that varies. ``target`` is the profile, or the
            group's mean. Each arm has a ``mean`` and a ``gap``, ``before`` and ``after`` weighting;
            before, it has all its rows. A gap is the target less the mean, in pooled standard
            deviations, at the level where it is widest. In a declared experiment,
            ``randomisation pvalue`` tests the arms' difference.

        Examples
        --------
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> results = HQTE.from_formula("y ~ . | treat", data).fit(0.5, {"x3": 1})
        >>> gaps = results.balance_table().loc["x3"]
        >>> bool(gaps["treated gap before"] > 0.5 > 0.01 > abs(gaps["treated gap after"]))
        True
        """
        if self._fits[1:]:
            return self._by_outcomes(lambda each: each.balance_table(profile))
        k = self._position(profile)
        design = self._run.design_for("balance_table()")
        control, *others = self._compared
        names = {d: self._arm_labels[d] if others[1:] else ARM_NAMES[1] for d in others}
        arms = {control: ARM_NAMES[0]} | names
        return balance.balance_table(design, self._run.sampling, arms, *self._weighting(k))

    @suggests_keywords
    def plot_balance(self, profile: Labels = None, *, ax: Any = None) -> "Figure":
        """Plot how far each arm lies from the target, before and after weighting.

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
        cells = self._positions(profile)
        design = self._run.design_for("plot_balance()")
        return balance.plot_balance(
            design,
            [self._weighting(k) for k in cells],
            titles=self._panel_titles(profile),
            target=self._NOUN,
            arms=self._legend,
            ax=ax,
        )

    @abstractmethod
    def _weighting(self, k: int) -> tuple[Sequence[Floats], Floats]:
        """Each arm's weights in a cell, and their target."""

    def _by_outcomes(self, own: Callable[[Self], pd.DataFrame], axis: Any = 0) -> pd.DataFrame:
        """Each outcome's table, under its name if there are several."""
        tables = [own(each) for each in self._by_outcome]
        if len(tables) == 1:
            return tables[0]
        return pd.concat(tables, axis=axis, keys=self._outcomes, names=["outcome"])


class WithoutRows(Generic[Details]):
    """Results that keep no rows, so what a file without data may show is settled at their start."""

    __slots__ = ("_found", "_public")

    _KIND: ClassVar[str]  # in a saved file
    _SAVED: ClassVar[Any]  # the type of the pair that it holds

    def __init__(self, found: Details, public: Details) -> None:
        self._found = found
        self._public = public

    @suggests_keywords
    def save(self, fname: PathLike, remove_data: bool = False) -> None:
        """Write the results to a file that every later release can open. They hold no rows.

        Parameters
        ----------
        fname : str or path
            The file, whose name is used as it is.
        remove_data : bool, default False
            Whether to leave out the labels and slopes that tell of fewer than five rows, and
            the labels and values in warnings.

        Examples
        --------
        >>> from tempfile import TemporaryDirectory
        >>> from hqte import HQTE, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> with TemporaryDirectory() as folder:
        ...     HQTE.from_formula("y ~ . | treat", data).fit().modifiers().save(f"{folder}/x.hqte")
        """
        shown = self._public if check_flag("remove_data", remove_data) else self._found
        archive.save(fname, self._KIND, (shown, self._public))

    @classmethod
    def load(cls, fname: PathLike) -> Self:
        """Read results that `save` wrote. Opening a file runs no code.

        Parameters
        ----------
        fname : str or path
            The file.

        Returns
        -------
        Self
            Results with the saved numbers.

        Examples
        --------
        >>> from tempfile import TemporaryDirectory
        >>> from hqte import HQTE, ModifierResults, simulation
        >>> data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
        >>> screen = HQTE.from_formula("y ~ . | treat", data).fit().modifiers()
        >>> with TemporaryDirectory() as folder:
        ...     screen.save(f"{folder}/screen.hqte")
        ...     ModifierResults.load(f"{folder}/screen.hqte").slopes.equals(screen.slopes)
        True
        """
        return cls(*archive.load(fname, cls._KIND, cls._SAVED))
