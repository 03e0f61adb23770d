"""No digit of an estimate, an interval or a test moves unless it is meant to."""

import json

import numpy as np
import pytest
from release.pinned_fits import DIGITS, FITS, digits

STORED = json.loads(DIGITS.read_text(encoding="utf-8"))

TOLERANCE = 1e-9
LOOSER = {}  # by the name of a fit


@pytest.mark.parametrize("name", FITS)
def test_a_fit_has_its_stored_digits(name):
    tolerance = LOOSER.get(name, TOLERANCE)
    for call, found in digits(name).items():
        np.testing.assert_allclose(found, STORED[name][call], tolerance, tolerance, err_msg=call)
