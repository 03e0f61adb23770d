"""The one way to the covariates. No operation copies or widens a whole large matrix."""

from hqte._matrix.dense import Dense
from hqte._matrix.joined import Joined
from hqte._matrix.protocol import Matrix

__all__ = ["Dense", "Joined", "Matrix"]
