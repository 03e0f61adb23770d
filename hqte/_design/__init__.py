"""From what the user brings (a formula and a frame, or arrays) to one validated design."""

from hqte._design.design import Design
from hqte._design.from_arrays import design_from_arrays
from hqte._design.from_formula import design_from_formula
from hqte._design.messages import Note
from hqte._design.namespace import capture_namespace
from hqte._design.profile import Profile

__all__ = [
    "Design",
    "Note",
    "Profile",
    "capture_namespace",
    "design_from_arrays",
    "design_from_formula",
]
