"""The generative models of Giessing and Wang (2023), section "Simulation design"."""

import functools
import itertools
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit, ndtri

from hqte._util.arguments import SeedLike, check_choice, check_integer, resolve_seed
from hqte._util.arrays import Floats, Indices

Reading = Literal["printed", "tables"]

_PARTS = (
    ("homoscedastic", "heteroscedastic"),
    ("sparse", "pseudo-sparse", "dense"),
    ("1", "2", "4"),
    ("sparse", "dense"),
)
_DESIGNS = {"-".join(parts): parts for parts in itertools.product(*_PARTS)}

# The rest is fixed by the article, whose X_k is column k - 1 here.
_NEIGHBOUR_CORRELATION = 0.5
_CONTROL_COEF = (0.5, 0.0, 1.0, -1.0)
# With the printed coefficients, the lasso's bias has the other sign than in the homoscedastic
# table. These fit that table; the heteroscedastic one fits the printed ones better.
_CONTROL_COEF_OF_HOMOSCEDASTIC_TABLE = (0.5, 1.0, -1.0)
_SPARSE_SIZE = 6
_CONFOUNDERS = (6, 7)
_FEWEST_COLUMNS = max(_CONFOUNDERS) + 1


@dataclass(frozen=True, repr=False, eq=False)
class SimulatedData:
    """One sample from a design, with the truth behind it. `make_data` returns it.

    Attributes
    ----------
    endog, exog, treatment : ndarray
        The arguments of `hqte.HQTE`. The first column of ``exog`` is the constant.
    z : ndarray of shape (nvars,)
        The design vector at which the article evaluates the effect.
    location, scale : ndarray of shape (2, nvars)
        Under treatment d, the outcome is ``x @ location[d] + x @ scale[d] * N(0, 1)``.

    Examples
    --------
    >>> sample = make_data("heteroscedastic-sparse-1-sparse", 100, 10, rng=0)
    >>> sample.support
    {0: [0, 1, 2, 3], 1: [0, 1, 2, 3, 4, 5]}
    >>> sample.effect([0.2, 0.5]).round(3)
    array([-0.13, -0.13])
    """

    endog: Floats
    exog: Floats
    treatment: Indices
    z: Floats
    location: Floats
    scale: Floats

    @functools.cached_property
    def data(self) -> pd.DataFrame:
        """Columns ``y``, ``treat``, ``x1``, ``x2``, ...; ``"y ~ . | treat"`` gives ``exog``."""
        names = [f"x{k}" for k in range(1, self.exog.shape[1])]
        covariates = pd.DataFrame(self.exog[:, 1:], columns=names, copy=True)
        return pd.concat(
            [pd.DataFrame({"y": self.endog, "treat": self.treatment}), covariates], axis=1
        )

    @property
    def support(self) -> dict[int, list[int]]:
        """For each arm, the positions of the columns that matter at some level."""
        matters = (self.location != 0) | (self.scale != 0)
        return {arm: matters[arm].nonzero()[0].tolist() for arm in (0, 1)}

    def coef(self, tau: ArrayLike) -> Floats:
        """Return the true quantile coefficients, of shape ``(*shape of tau, 2, nvars)``."""
        levels = np.asarray(tau, dtype=float)
        if not np.all((levels > 0) & (levels < 1)):
            raise ValueError(f"tau must lie strictly between 0 and 1; got {levels}.")
        return self.location + np.multiply.outer(ndtri(levels), self.scale)

    def effect(self, tau: ArrayLike, z: ArrayLike | None = None) -> Any:
        """Return the true effect at each level, for the design vector ``z`` (default: own)."""
        vector = self.z if z is None else np.asarray(z, dtype=float)
        if vector.shape != self.z.shape:
            raise ValueError(f"z must have shape {self.z.shape}; got {vector.shape}.")
        return self.coef(tau) @ vector @ [-1.0, 1.0]

    def __repr__(self) -> str:
        return f"<SimulatedData: {len(self.endog)} rows, {len(self.z)} columns>"


def make_data(
    design: str, nobs: int, nvars: int, *, reading: Reading = "printed", rng: SeedLike = None
) -> SimulatedData:
    """Draw one sample from a design of Giessing and Wang (2023).

    Parameters
    ----------
    design : str
        ``"noise-theta-norm-z"``, such as ``"homoscedastic-sparse-1-sparse"``.

        - noise: ``homoscedastic`` or ``heteroscedastic``.
        - theta, the treated arm's coefficients: ``sparse`` (six equal ones), ``pseudo-sparse``
          (falling like 1/k) or ``dense`` (falling like 1/sqrt(k)).
        - norm, their Euclidean length: ``1``, ``2`` or ``4``.
        - z, the profile: ``sparse`` (two slopes) or ``dense`` (falling like 1/sqrt(k)).
    nobs : int
        Rows of both arms together. About 70% are treated.
    nvars : int
        Columns of the design, the constant included; at least 8.
    reading : {"printed", "tables"}, default "printed"
        The design as the article's text prints it, or as we infer it from its tables. With
        homoscedastic noise, ``"tables"`` gives the control arm the coefficients
        (0.5, 1, -1, 0, ...) in place of (0.5, 0, 1, -1, 0, ...). Nothing else differs.
    rng : int, numpy.random.Generator or None
        The source of randomness.

    Returns
    -------
    SimulatedData
        The sample as arrays and as a DataFrame, with the true support and effect.

    Examples
    --------
    >>> sample = make_data("homoscedastic-sparse-1-sparse", 600, 400, rng=0)
    >>> sample.exog.shape, sample.data.shape
    ((600, 400), (600, 401))
    >>> round(float(sample.effect(0.5)), 3)
    -0.13
    >>> make_data("homoscedastic-sparse-1-sparse", 600, 400, reading="tables").support[0]
    [0, 1, 2]
    """
    noise, theta, norm, profile = _DESIGNS[check_choice("design", design, _DESIGNS)]
    nobs = check_integer("nobs", nobs, 1)
    nvars = check_integer("nvars", nvars, _FEWEST_COLUMNS)
    reading = check_choice("reading", reading, get_args(Reading))
    generator = np.random.default_rng(resolve_seed(rng))

    exog = _correlated_normals(generator, nobs, nvars)
    scale = np.zeros((2, nvars))
    if noise == "homoscedastic":
        scale[:, 0] = 1.0
    else:
        # Each arm's spread is one column, made positive for that purpose.
        exog[:, 1] = np.abs(exog[:, 1]) + 0.1
        exog[:, 2] = exog[:, 2] ** 2 + 0.5
        scale[0, 1] = scale[1, 2] = 1.0
    location = np.zeros((2, nvars))
    inferred = reading == "tables" and noise == "homoscedastic"
    control = _CONTROL_COEF_OF_HOMOSCEDASTIC_TABLE if inferred else _CONTROL_COEF
    location[0, : len(control)] = control
    location[1] = float(norm) * _unit_coef(theta, nvars)

    deterrent, incentive = exog[:, _CONFOUNDERS].T
    treatment = (generator.random(nobs) < expit(1 - deterrent + incentive)).astype(np.intp)
    potential = exog @ location.T + exog @ scale.T * generator.standard_normal((nobs, 1))
    endog = potential[np.arange(nobs), treatment]
    return SimulatedData(endog, exog, treatment, _profile(profile, nvars), location, scale)


def _correlated_normals(generator: np.random.Generator, nobs: int, nvars: int) -> Floats:
    """A constant, then standard normal columns j and k with correlation 0.5 ** |j - k|."""
    columns = np.ones((nvars, nobs))
    generator.standard_normal(out=columns[1:])
    columns[2:] *= np.sqrt(1 - _NEIGHBOUR_CORRELATION**2)
    for previous, column in itertools.pairwise(columns[1:]):
        column += _NEIGHBOUR_CORRELATION * previous
    return np.ascontiguousarray(columns.T)


def _unit_coef(shape: str, nvars: int) -> Floats:
    k = np.arange(1.0, nvars + 1)
    coef = {"sparse": 1.0 * (k <= _SPARSE_SIZE), "pseudo-sparse": 1 / k, "dense": k**-0.5}[shape]
    return coef / np.linalg.norm(coef)


def _profile(shape: str, nvars: int) -> Floats:
    if shape == "dense":
        # The article prints (1, 1, 1/sqrt(2), ..., 1/sqrt(p)), one entry too many. Its oracle's
        # variances are those without the first entry; without the last they are a fifth larger.
        return np.arange(1.0, nvars + 1) ** -0.5
    z = np.zeros(nvars)
    z[1:3] = np.sqrt(0.5)
    return z
