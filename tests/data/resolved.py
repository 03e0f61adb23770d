import numpy as np

from hqte._data import designs_from_arrays, designs_from_formula


def design_from_arrays(*arrays, **options):
    (design,) = designs_from_arrays(*arrays, **options)
    return design


def design_from_formula(*arguments, **options):
    (design,) = designs_from_formula(*arguments, **options)
    return design


def resolve(design, z):
    """The profiles' labels, and their design vectors as a matrix."""
    targets = design.resolve_targets(z)
    return tuple(each.label for each in targets), np.array([each.vector for each in targets])
