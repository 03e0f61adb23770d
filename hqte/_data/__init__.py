"""From what the user brings (a formula and a frame, or arrays) to one validated design."""

from hqte._data.design import Design
from hqte._data.formula.factors import capture_namespace
from hqte._data.formula.internals import read_restrictions
from hqte._data.from_arrays import designs_from_arrays
from hqte._data.from_formula import designs_from_formula
from hqte._data.messages import Note
from hqte._data.profiles.profile import Profile

__all__ = [
    "Design",
    "Note",
    "Profile",
    "capture_namespace",
    "designs_from_arrays",
    "designs_from_formula",
    "read_restrictions",
]
