"""Terms to add to a formula: products of lines, squares, hinges, steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from hqte._data.target import Population
from hqte._util.arrays import Floats, Indices

Shape = Literal["line", "square", "above", "below", "step"]


class Variable(Protocol):
    """A number for each row, whose ``name`` means something to the user."""

    @property
    def name(self) -> str: ...

    def at(self, rows: Population) -> Floats: ...


@dataclass(frozen=True)
class Column:
    """A column of the design."""

    name: str
    position: int

    def at(self, rows: Population) -> Floats:
        return rows.take(np.array([self.position]))[0]


@dataclass(frozen=True, eq=False)
class Index:
    """A linear combination of columns, through which a single-index model curves."""

    name: str
    columns: Indices
    coef: Floats

    def at(self, rows: Population) -> Floats:
        return rows.combine(self.columns, self.coef)


@dataclass(frozen=True)
class TermFactor:
    """A shape of ``(variable - knot) / unit``, less its mean in the sample."""

    variable: Variable
    shape: Shape
    knot: float
    unit: float
    mean: float = 0.0

    def of(self, values: Floats) -> Floats:
        return shaped(self.shape, (values - self.knot) / self.unit) - self.mean

    def __str__(self) -> str:
        name = self.variable.name
        knot = f"{self.knot:.4g}"
        return {
            "line": name,
            "square": f"{name}**2",
            "above": f"max({name}, {knot})",
            "below": f"min({name}, {knot})",
            "step": f"({name} > {knot})",
        }[self.shape]


# A product of factors; with none, the constant.
Term = tuple[TermFactor, ...]


def shaped(shape: Shape, distance: Floats) -> Floats:
    """A shape's values at these signed distances from its knot."""
    match shape:
        case "line":
            return distance
        case "square":
            return distance**2
        case "above":
            return np.maximum(distance, 0.0)
        case "below":
            return np.minimum(distance, 0.0)
        case "step":
            return (distance > 0).astype(float)


def minus(name: str, value: float) -> str:
    return f"{name} {'+' if value < 0 else '-'} {abs(value):.4g}"


def name_of(term: Term) -> str:
    return ":".join(map(str, term)) or "Intercept"


def variables_in(terms: Sequence[Term]) -> list[Variable]:
    """Each variable once, in the order of first use."""
    return list(dict.fromkeys(factor.variable for term in terms for factor in term))


def columns_in(terms: Sequence[Term]) -> Indices:
    """The design's columns that the terms use directly."""
    return np.array([v.position for v in variables_in(terms) if isinstance(v, Column)], np.intp)


def evaluate(terms: Sequence[Term], rows: Population) -> Floats:
    """The terms' values, (k, m)."""
    values = {variable: variable.at(rows) for variable in variables_in(terms)}
    return multiplied_out(terms, values.__getitem__, len(rows))


def multiplied_out(
    terms: Sequence[Term], values_of: Callable[[Variable], Floats], n_rows: int
) -> Floats:
    """The terms' values, from those of their variables; (k, n_rows)."""
    block = np.ones((len(terms), n_rows))
    for product, term in zip(block, terms, strict=True):
        for factor in term:
            product *= factor.of(values_of(factor.variable))
    return block
