"""The public description of a covariate profile."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hqte._data.frames import as_frame, distinct_names, to_pandas
from hqte._data.messages import count_rows, listing, quote
from hqte._util.arrays import Floats, read_only
from hqte.exceptions import ProfileError


@dataclass(frozen=True, eq=False)
class SetValues:
    """Values of raw variables, one mapping per profile."""

    values: tuple[dict[str, Any], ...]
    labels: tuple[Any, ...] | None  # None: label each by its values
    from_data: bool  # rows of a frame may carry columns that the formula does not use


@dataclass(frozen=True, eq=False)
class GroupMeans:
    by: tuple[Any, ...]
    where: Any
    data: Any = None


@dataclass(frozen=True, eq=False)
class Vectors:
    matrix: Floats
    columns: tuple[str, ...] | None  # None: by position
    labels: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class UnitVectors:
    names: tuple[str | int, ...]


@dataclass(frozen=True, eq=False)
class Difference:
    left: "Profile"
    right: "Profile"


Request = SetValues | GroupMeans | Vectors | UnitVectors | Difference


class Profile:
    """For whom an effect is estimated: a description of the design vector ``z``.

    Make one with :meth:`at`, :meth:`mean`, :meth:`vector` or :meth:`coef`, and pass it as ``z``
    to ``HQTE.fit`` or ``HQTEResults.at``. Subtracting two gives their contrast, itself a
    profile. A profile is immutable and knows no model, so one can serve several.

    Examples
    --------
    >>> from hqte import Profile
    >>> Profile.at({"sex": "F"}) - Profile.at({"sex": "M"})
    (Profile.at({'sex': 'F'}) - Profile.at({'sex': 'M'}))
    """

    _name: str | None
    _request: Request
    _source: str

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("Make a profile with Profile.at, .mean, .vector or .coef.")

    @classmethod
    def at(cls, values: Any, *, name: str | None = None) -> "Profile":
        """Set raw variables in every row of the sample, and average the design rows.

        Parameters
        ----------
        values : dict, Series or DataFrame
            Values of the formula's variables, in the units of the data. Variables that are not
            named keep their sample values. A DataFrame gives one profile per row.
        name : str, optional
            The label in the results. By default the values, or a DataFrame's index.

        Returns
        -------
        Profile

        Examples
        --------
        >>> Profile.at({"age": 40, "sex": "F"}, name="women of 40")
        Profile.at({'age': 40, 'sex': 'F'}, name='women of 40')
        """
        values = to_pandas(values)
        if isinstance(values, pd.DataFrame):
            names = distinct_names(values.columns)
            rows = values.astype(object).to_numpy().tolist()
            labels: tuple[Any, ...] | None = tuple(values.index)
        elif isinstance(values, Mapping | pd.Series):
            names = distinct_names(values.keys())
            rows = [[value for _, value in values.items()]]
            own_name = getattr(values, "name", None)
            labels = None if own_name is None else (own_name,)
        else:
            raise TypeError(
                f"Profile.at takes a dict, a Series or a DataFrame, not {type(values).__name__}."
            )
        if not names or not rows:
            raise ProfileError("The profile is empty; leave z out to get the mean profile.")
        settings = tuple(dict(zip(names, row, strict=True)) for row in copy.deepcopy(rows))
        source = quote(settings[0]) if len(settings) == 1 else f"<{len(settings)} rows>"
        request = SetValues(settings, labels, from_data=not isinstance(values, Mapping))
        return _make(request, name, "at", source)

    @classmethod
    def mean(
        cls, *, by: Any = None, where: Any = None, data: Any = None, name: str | None = None
    ) -> "Profile":
        """Average the design rows of all arms, with the sampling weights if there are any.

        Parameters
        ----------
        by : str, list of str, or array_like, optional
            Gives one profile per group: columns of the data, or a value for each row.
        where : array_like of bool, optional
            Average these rows only. One value for each row of the data, or of the sample.
        data : DataFrame, optional
            The covariates of another population, whose rows are averaged in place of the model's.
            `by` and `where` then refer to it. It may have weights, in a column named as the
            model's. Its rows count as given, so their sampling error is left out.
        name : str, optional
            The label in the results. With ``by``, it comes before each group's label.

        Returns
        -------
        Profile

        Examples
        --------
        >>> Profile.mean(by="sex")
        Profile.mean(by='sex')
        """
        are_names = isinstance(by, list | tuple) and all(isinstance(each, str) for each in by)
        groupings = () if by is None else tuple(by) if are_names else (copy.deepcopy(by),)
        by_source = f"by={quote(by) if are_names or isinstance(by, str) else '<values>'}"
        frame = None if data is None else as_frame(data).copy()
        return _make(
            GroupMeans(groupings, copy.deepcopy(where), frame),
            name,
            "mean",
            by_source if groupings else "",
            "" if where is None else "where=<mask>",
            "" if frame is None else f"data=<{count_rows(len(frame))}>",
        )

    @classmethod
    def vector(cls, z: Any, *, name: str | None = None) -> "Profile":
        """Use design vectors as they are.

        Parameters
        ----------
        z : array_like, shape (p,) or (K, p)
            One entry per design column, in the order of ``model.exog_names``, which need not
            be the formula's. A Series or a DataFrame is matched by column name.
        name : str, optional
            The label in the results. By default ``z``, or ``z0``, ``z1``, ...

        Returns
        -------
        Profile

        Examples
        --------
        >>> Profile.vector([1, 0, 40])
        Profile.vector(<1 x 3>)
        """
        z = to_pandas(z)
        if isinstance(z, pd.Series):
            z = z.to_frame("z" if z.name is None else z.name).T
        matrix = _real_matrix(z)
        if isinstance(z, pd.DataFrame):
            request = Vectors(matrix, tuple(distinct_names(z.columns)), tuple(z.index))
        else:
            labels = ("z",) if np.ndim(z) == 1 else tuple(f"z{k}" for k in range(len(matrix)))
            request = Vectors(matrix, None, labels)
        return _make(request, name, "vector", "<{} x {}>".format(*matrix.shape))

    @classmethod
    def coef(cls, *names: str | int) -> "Profile":
        """Ask how the effect changes per unit of a design column: its unit vector.

        Parameters
        ----------
        *names : str or int
            Design columns, terms or positions. Each column becomes one profile.

        Returns
        -------
        Profile

        Examples
        --------
        >>> Profile.coef("age", "C(sex)")
        Profile.coef('age', 'C(sex)')
        """
        if not names:
            raise ProfileError("Profile.coef needs the name of at least one design column.")
        return _make(UnitVectors(copy.deepcopy(names)), None, "coef", listing(names))

    def __sub__(self, other: "Profile") -> "Profile":
        if not isinstance(other, Profile):
            return NotImplemented
        return _new(Difference(self, other), None, f"({self!r} - {other!r})")

    def __repr__(self) -> str:
        return self._source

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Profile is immutable.")


def _make(request: Request, name: str | None, method: str, *arguments: str) -> Profile:
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name must be a string, not {quote(name)}.")
    shown = [*arguments, "" if name is None else f"name={name!r}"]
    return _new(request, name, f"Profile.{method}({', '.join(filter(None, shown))})")


def _new(request: Request, name: str | None, source: str) -> Profile:
    profile = object.__new__(Profile)
    vars(profile).update(_request=request, _name=name, _source=source)
    return profile


def _real_matrix(z: Any) -> Floats:
    """A private copy of one or several vectors of numbers."""
    try:
        array = z.toarray() if sparse.issparse(z) else np.asarray(z)
        if array.dtype.kind not in "biufO" or np.ma.is_masked(z):
            raise TypeError
        matrix = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise ProfileError(
            f"A design vector must hold one number per design column; got {quote(z)}. "
            "Give raw variables as a dict, like {'age': 40}."
        ) from None
    if matrix.ndim not in (1, 2) or matrix.size == 0:
        raise ProfileError(f"z must be a vector or a matrix; got shape {matrix.shape}.")
    return read_only(np.atleast_2d(matrix))
