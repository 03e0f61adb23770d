import numpy as np


def resolve(design, z):
    """The profiles' labels, and their design vectors as a matrix."""
    targets = design.resolve_targets(z)
    return tuple(each.label for each in targets), np.array([each.vector for each in targets])
