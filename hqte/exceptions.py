"""Errors and warnings.

Bad arguments raise plain ``ValueError`` or ``TypeError``. A warning means that you should
act or distrust a number: each class fires at most once per call, and reappears as a note
below the summary.
"""

from statsmodels.tools import sm_exceptions

__all__ = [
    "BalanceWarning",
    "ConvergenceWarning",
    "DensityWarning",
    "EstimationError",
    "FormulaError",
    "HQTEError",
    "HQTEWarning",
    "MissingValueWarning",
    "ProfileError",
]


class HQTEError(Exception):
    """Base of the errors that hqte defines."""


class FormulaError(HQTEError, ValueError):
    """The formula cannot be read, or cannot be evaluated on the data."""


class ProfileError(HQTEError, ValueError):
    """A profile cannot be turned into a design vector."""


class EstimationError(HQTEError, RuntimeError):
    """The data or the tuning values admit no estimate."""


class HQTEWarning(UserWarning):
    """Base of the warnings that hqte defines."""


class ConvergenceWarning(HQTEWarning, sm_exceptions.ConvergenceWarning):
    """A solver stopped at ``maxiter`` before it met its optimality conditions."""


class MissingValueWarning(HQTEWarning):
    """Rows with missing values were dropped."""


class DensityWarning(HQTEWarning):
    """A level sits on a mass point of the outcome, or too few rows lie beyond it."""


class BalanceWarning(HQTEWarning):
    """An arm has too few rows like the profile to support it."""
