"""Raw powers of a calendar year span what centred powers do, and must give the same answer."""

import numpy as np
import pytest
from default.cases import Case, assert_same

pytestmark = pytest.mark.filterwarnings("ignore::hqte.exceptions.BalanceWarning")


def cubic_in_year(origin, n_others, n=1200):
    rng = np.random.default_rng(0)
    year, others = rng.integers(1992, 2018, n) * 1.0, rng.normal(size=(n, n_others))
    treated = (rng.random(n) < 0.5).astype(int)
    y = ((year - 2005) / 10) ** 3 * (1 + treated) + others[:, 0] + rng.normal(size=n)
    x = np.column_stack([np.vander(year - origin, 4, increasing=True), others])
    return Case(y, x, treated, x.mean(axis=0))


def profile_of(case, kind):
    if kind == "person":
        return case.x[0]
    if kind == "contrast":
        return case.x[0] - case.x[1]
    return np.append(case.x[0, :4], case.z[4:] + (np.arange(len(case.z) - 4) == 2))


@pytest.mark.parametrize("n_others", [5, 120])
@pytest.mark.parametrize("kind", ["person", "contrast", "moved"])
@pytest.mark.parametrize(
    "options", [{}, {"gamma": 0.1}, {"gamma": "1se"}, {"solver": "cvxpy"}], ids=str
)
def test_the_origin_of_a_year_s_powers_does_not_matter(n_others, kind, options):
    raw, centred = (
        case.but(z=profile_of(case, kind)).fit(keep=[0, 1, 2, 3], **options)
        for case in (cubic_in_year(0, n_others), cubic_in_year(2005, n_others))
    )
    assert raw.converged
    assert_same(raw, centred)
