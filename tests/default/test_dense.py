"""Many columns that matter a little each: their indices, against matrices written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import ndtri

from benchmarks.confounded_designs import DESIGNS, HELD_OUT, columns, groups, modified
from hqte import HQTE, Profile
from hqte._data.sample import Sample
from hqte._data.target import Population
from hqte._matrix import Dense
from hqte._nuisance.censoring.models import CensoredModels
from hqte._nuisance.dense.leftover import measure_noise
from hqte._nuisance.dense.treatment import _z
from hqte._nuisance.nuisances import Nuisances
from hqte._nuisance.records import Settings
from hqte.exceptions import EstimationError, HQTEWarning
from hqte.simulation import make_data


def treatment_weights(draw, x, keep=()):
    """The weights of least squares on the treatment, the selected columns and its index."""
    y, d = draw.frame.y.to_numpy(), draw.frame.d.to_numpy()
    sample = Sample(y, Dense(x), d, tuple(map(str, range(x.shape[1]))))
    nuisances = Nuisances(sample, Settings((0.5,), keep=keep))
    selected = x[:, nuisances.selection.selected]
    index = nuisances.linear.confounding(Population.of(sample)).indices[0]
    return np.linalg.pinv(np.column_stack([d, selected, index]))[0], selected


def test_equal_groups_give_the_within_estimator():
    draw = groups(200, 8, np.random.default_rng(0))
    dummies = np.eye(200)[draw.frame.g]
    x = np.column_stack([np.ones(1600), dummies])
    found, _ = treatment_weights(draw, x, keep=tuple(range(201)))
    within = np.linalg.pinv(np.column_stack([draw.frame.d, dummies]).astype(float))[0]
    assert_allclose(found, within, atol=1e-6 * within.max())


@pytest.mark.parametrize(("n", "p"), [(600, 200), (400, 500)])
def test_the_weights_are_those_of_the_formula_with_exact_traces(n, p):
    draw = columns(n, p, p // 2, 1.5, 0, np.random.default_rng(0))
    x = np.column_stack([np.ones(n), draw.frame.filter(like="x")])
    found, selected = treatment_weights(draw, x)
    residual_maker = np.eye(n) - selected @ np.linalg.pinv(selected)
    block, v = residual_maker @ (x[:, 1:] / x[:, 1:].std(axis=0)), residual_maker @ draw.frame.d
    gram = block.T @ block

    def fit(evidence):
        penalty = (np.trace(gram) / n) ** 2 / n / (1 + evidence / 2)
        inverse = np.linalg.inv(gram + penalty * np.eye(p))
        full = v - np.trace(gram) / np.trace(gram @ gram @ inverse) * block @ inverse @ block.T @ v
        ends = np.column_stack([v / (v @ v), full / (full @ v)])
        return np.linalg.lstsq(ends, found, rcond=None)[:2]

    shares, left = min(map(fit, range(11)), key=lambda each: each[1])  # 16 folds give z < 11
    assert left < 0.002 * (found @ found)
    assert shares.sum() == pytest.approx(1, abs=0.01)
    assert 0.6 < shares[1] < 1.05


@pytest.mark.parametrize(
    "name", ["200 weak of 400", "200 groups of 8", "instrument", "clustered on the factor"]
)
def test_no_bias_is_left(name):
    errors = []
    for seed in range(4):
        draw = (DESIGNS | HELD_OUT)[name](np.random.default_rng(seed))
        model = HQTE.from_formula(draw.formula, draw.frame, **draw.roles)
        fits = model.fit(**draw.options), model.fit_unconditional(**draw.options)
        errors.append([(fit.params.item() - 1) / fit.bse.item() for fit in fits])
    assert np.abs(np.mean(errors, axis=0)).max() < 1.2  # without the indices, it is over 3


def test_signal_in_one_arm_does_not_widen_its_quantiles():
    tau, errors = np.array([0.1, 0.9]), []
    for seed in range(4):
        sample = make_data("homoscedastic-dense-1-sparse", 900, 500, rng=seed)
        results = HQTE(sample.endog, sample.exog, sample.treatment).fit(tau)
        errors.append((results.params - sample.effect(tau, sample.exog.mean(axis=0))) / results.bse)
    assert np.abs(np.mean(errors, axis=0)).max() < 1.2


@pytest.mark.parametrize(("slope", "spread"), [(0.8, 1.0), (0.0, 1.6)])
def test_an_effect_that_weak_columns_move_is_told_from_one_on_the_spread(slope, spread):
    """The treated arm's residuals are about as wide under both."""
    tau = np.array([0.1, 0.9])
    errors = []
    for seed in range(8):
        draw = modified(800, 400, 0.0, slope, spread, np.random.default_rng(seed))
        results = HQTE.from_formula(draw.formula, draw.frame).fit(tau)
        errors.append(np.diff(results.params - draw.truth(tau)[0]))
    assert abs(np.mean(errors)) < 0.3  # to mistake one for the other is to err by over 1


@pytest.mark.parametrize("apart", [0, 1])
def test_the_noise_is_measured_without_the_signal(apart):
    rng = np.random.default_rng(0)
    x = np.repeat(np.eye(400), 3, axis=0) if apart else rng.normal(size=(1200, 800)) / np.sqrt(800)
    others = x @ x.T
    np.fill_diagonal(others, 0)
    outcomes = [x @ rng.normal(size=x.shape[1]) * 1.3 + rng.normal(size=1200) for _ in range(60)]
    noises = np.array([measure_noise(y, others @ y, np.ones(1200), apart, 1199) for y in outcomes])
    assert noises[:, 0].mean() == pytest.approx(1, abs=0.04)


def test_fitted_columns_are_no_evidence_of_further_ones():
    rng = np.random.default_rng(0)
    fitted = np.linalg.qr(rng.normal(size=(300, 30)))[0]
    residual_maker = np.eye(300) - fitted @ fitted.T
    block = residual_maker @ rng.normal(size=(300, 1000))
    folds = np.arange(300) % 16 == np.arange(16)[:, None]
    sums = [folds * noise @ block for noise in rng.normal(size=(200, 300)) @ residual_maker]
    centred, plain = (np.array([_z(each, each, share) for each in sums]) for share in (0.1, 0.0))
    assert abs(centred.mean()) < 0.3
    assert centred.std() == pytest.approx(1, abs=0.2)
    assert plain.mean() > 1.5


def test_an_arm_s_quantiles_are_those_within_small_groups():
    frame = groups(3000, 4, np.random.default_rng(0)).frame
    x = sparse.hstack([np.c_[np.ones(12_000), frame.x], sparse.eye(3000).tocsr()[frame.g][:, 1:]])
    control = HQTE(frame.y, x, frame.d).fit([0.1, 0.9]).arm(0)
    assert np.ptp(control.params) == pytest.approx(2 * ndtri(0.9), abs=0.07)


def test_a_kept_factor_serves_the_unconditional_fit():
    frame = groups(200, 8, np.random.default_rng(0)).frame
    results = HQTE.from_formula("y ~ x + C(g) | d", frame).fit_unconditional(keep="C(g)")
    assert abs(results.params.item() - 1) < 2.5 * results.bse.item() < 0.3


def test_the_rows_order_is_idle_with_tied_outcomes():
    frame = groups(100, 8, np.random.default_rng(0)).frame.round({"y": 0})
    first, second = (
        HQTE.from_formula("y ~ x + C(g) | d", rows).fit([0.25, 0.5])
        for rows in (frame, frame.sample(frac=1, random_state=0))
    )
    assert_allclose([first.params, first.bse], [second.params, second.bse], rtol=1e-5)


def test_a_factor_that_decides_the_treatment_is_refused_unless_it_is_the_cluster():
    rng, g = np.random.default_rng(0), np.arange(1200) // 8
    frame = pd.DataFrame({"g": g, "d": g % 2, "y": rng.normal(size=150)[g] + rng.normal(size=1200)})
    x = np.column_stack([np.ones(1200), np.eye(150)[g, 1:]])
    with pytest.raises(EstimationError, match="all but determine the treatment"):
        HQTE(frame.y, x, frame.d).fit()


@pytest.mark.parametrize("role", ["event", "instrument"])
def test_an_arm_s_spread_is_that_within_groups_under_any_identification(role):
    rng = np.random.default_rng(0)
    frame = groups(1500, 3, rng).frame
    end, defects = rng.normal(5, 2, 4500), rng.random(4500) < 0.05
    if role == "event":
        frame = frame.assign(y=np.minimum(frame.y, end), role=frame.y <= end)
    else:
        frame = frame.assign(role=frame.d, d=frame.d ^ defects, y=frame.y - frame.d)
    control = (
        HQTE.from_formula("y ~ x + C(g) | d", frame, **{role: "role"}).fit([0.15, 0.85]).arm(0)
    )
    assert np.ptp(control.params) == pytest.approx(2 * ndtri(0.85), rel=0.06)


def test_a_dummy_for_every_group_serves_as_an_intercept():
    frame = groups(100, 10, np.random.default_rng(0)).frame.eval("y = y + 50")
    usual, cells = (HQTE.from_formula(f"y ~ {c} + C(g) + x | d", frame) for c in (1, 0))
    for fit in (HQTE.fit, HQTE.fit_unconditional):
        expected, found = fit(usual, [0.25, 0.75]), fit(cells, [0.25, 0.75])
        assert_allclose(found.params, expected.params, atol=expected.bse.min() / 2)
        assert_allclose(found.bse, expected.bse, rtol=0.15)
    with pytest.raises(ValueError, match="Give the model an intercept"):
        cells.fit(0.5, cells.exog[0])


@pytest.mark.parametrize("n_arms", [2, 3])
@pytest.mark.parametrize("dummies", ["rare", "rare + I(g == 1)"])
def test_a_dummy_that_one_arm_of_one_cluster_has_changes_little(dummies, n_arms):
    rng = np.random.default_rng(0)
    g, d, x = np.arange(1200) // 30, rng.integers(n_arms, size=1200), rng.normal(size=1200)
    y = x + (d > 0) + 0.3 * rng.normal(size=40)[g] + rng.normal(size=1200)
    frame = pd.DataFrame({"y": y, "x": x, "d": d, "g": g, "rare": (g == 0) & (d == 1)})
    plain, marked = (
        HQTE.from_formula(f"y ~ {c} | d", frame, control=0) for c in ("x", f"x + {dummies}")
    )
    for fit in (HQTE.fit, HQTE.fit_unconditional):
        options = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
        expected, found = fit(plain, **options), fit(marked, **options)
        assert_allclose(found.params, expected.params, atol=expected.bse.min())
        assert_allclose(found.bse, expected.bse, rtol=0.5)


def small_groups(seed, count=150, size=8):
    """The rows, each one's group effect, and noise."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(count), size)
    frame = pd.DataFrame({"g": g, "x": rng.normal(size=len(g)), "u": rng.logistic(size=len(g))})
    return frame, rng.normal(size=count)[g], rng.normal(size=len(g))


@pytest.mark.parametrize("as_dummies", [False, True])
def test_the_reference_group_is_no_average_one(as_dummies):
    frame, level, noise = small_groups(0, 60, 20)
    level[frame.g == 0] = 3.0
    frame = frame.assign(d=frame.pop("u") > 0).assign(y=lambda f: level + f.d * level + noise)
    inside = Profile.mean(where=(frame.g == 0).to_numpy())
    frame = (
        pd.get_dummies(frame.astype({"g": "category"}), drop_first=True) if as_dummies else frame
    )
    results = HQTE.from_formula("y ~ . | d" if as_dummies else "y ~ C(g) | d", frame).fit(z=inside)
    assert abs(results.params.item() - 3) < 2 * results.bse.item() < 1.6


def test_the_slopes_of_small_groups_are_adjusted_for():
    frame, slope, noise = small_groups(0)
    frame = frame.assign(d=frame.u < slope * frame.x, y=lambda f: slope * f.x + f.d + noise)
    model = HQTE.from_formula("y ~ x * C(g) | d", frame)
    assert_allclose([model.fit().params, model.fit_unconditional().params], 1, atol=0.3)


@pytest.mark.filterwarnings("ignore::hqte.exceptions.HQTEWarning")
def test_a_small_arm_leaves_the_others_adjusted():
    frame, level, noise = small_groups(0)
    frame["d"] = np.where(np.arange(1200) % 60 == 0, 2, frame.u < 1.5 * level)
    model = HQTE.from_formula(
        "y ~ C(g) | d", frame.assign(y=1.5 * level + frame.d + noise), control=0
    )
    for results in (model.fit(), model.fit_unconditional()):
        assert results.params.iloc[0] == pytest.approx(1, abs=0.35)


def test_a_rare_arm_pays_little_where_the_groups_do_not_matter():
    errors = []
    for seed in range(8):
        frame, _, noise = small_groups(seed, 100)
        frame = frame.assign(d=frame.u.rank() <= 40, y=noise)
        errors.append(
            [HQTE.from_formula(f"y ~ {x} | d", frame).fit().bse.item() for x in ("C(g)", 1)]
        )
    assert np.median(np.divide(*np.transpose(errors))) < 1.45


def test_many_categories_must_be_dummies():
    frame, level, noise = small_groups(0, 50)
    model = HQTE.from_formula("y ~ C(g, Sum) | d", frame.assign(d=frame.u > 0, y=level + noise))
    with pytest.raises(EstimationError, match=r"Write C\(g\)"):
        model.fit()


@pytest.mark.parametrize("size", [4, 8])
def test_groups_that_move_the_treatments_slope_make_no_modifier(size):
    """The arms hold the same groups on average, but not at a given x."""
    statistics = []
    for seed in range(4):
        frame, level, noise = small_groups(seed, 1600 // size, size)
        frame = frame.assign(d=frame.u < 1.5 * level * frame.x, y=1.5 * level + noise)
        results = HQTE.from_formula("y ~ x + C(g) | d", frame).fit(z=Profile.coef("x"))
        assert results.bse.item() < 0.13
        statistics.append(results.tvalues.item())
    assert abs(np.mean(statistics)) < 1.2


@pytest.mark.parametrize("formula", ["y ~ w + C(g) | d", "y ~ w * C(g) | d"])
def test_groups_that_matter_more_at_some_values_make_no_modifier(formula):
    errors = []
    for seed in range(3):
        frame, level, noise = small_groups(seed, 200)
        frame = frame.assign(w=1 * (frame.x > 0), d=frame.u < 1.2 * level)
        model = HQTE.from_formula(formula, frame.assign(y=level * (1 + frame.w) + noise))
        errors.append(model.fit(z=Profile.mean(by="w")).params)
    assert np.abs(np.mean(errors, axis=0)).max() < 0.2  # one slope on the indices leaves 0.35


def test_groups_that_decide_response_are_adjusted_for():
    errors = []
    for seed in range(3):
        frame, level, noise = small_groups(seed, 200)
        frame["y"] = np.where(frame.u < 1 + 1.2 * level, 1.5 * level + noise, np.nan)
        model = HQTE.from_formula("y ~ C(g) | d", frame.assign(d=frame.x > 0), missing="adjust")
        controls = (
            model.fit().arm(0).params,
            model.fit_unconditional().arm(0).average_effect().effect,
        )
        errors.append(np.ravel(controls) - 1.5 * level.mean())
    assert np.abs(np.mean(errors, axis=0)).max() < 0.14  # those who respond lie 0.45 higher


def strong_signal(seed, n, p, offset=0.0):
    """Half of the columns together explain most of the outcome, and confound."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    index = x[:, : p // 2].sum(axis=1) / np.sqrt(p // 2)
    treated = rng.logistic(size=n) < 1.2 * index + offset
    return np.column_stack([np.ones(n), x]), index, treated, rng.normal(size=(2, n))


@pytest.mark.filterwarnings("ignore::hqte.exceptions.HQTEWarning")
def test_a_small_arm_borrows_the_columns_that_it_has_no_room_for():
    errors = []
    for seed in range(4):
        x, index, treated, (noise, _) = strong_signal(seed, 1000, 200, offset=-2.5)
        errors.append(HQTE(1.5 * index + noise, x, treated).fit().params.item())
    assert abs(np.mean(errors)) < 0.45  # without them it is 0.95


def test_an_instrument_is_adjusted_for_all_selected_columns():
    errors = []
    for seed in range(3):
        x, index, offered, (noise, taste) = strong_signal(seed, 1600, 400)
        y = 1.5 * index + 0.8 * noise + 0.6 * taste
        errors.append(HQTE(y, x, taste + 2 * offered > 1, instrument=offered).fit().params.item())
    assert abs(np.mean(errors)) < 0.2


def test_the_noise_is_measured_beside_another_arms_index():
    rng = np.random.default_rng(0)
    noises = []
    for _ in range(30):
        x = rng.normal(size=(2, 800, 400)) / 20
        y = x @ rng.normal(size=400) * 1.5 + rng.normal(size=(2, 800))
        own = x[0] @ (y[0] @ x[0]) - np.sum(x[0] ** 2, axis=1) * y[0]
        noises.append(measure_noise(y[0], own, x[0] @ (y[1] @ x[1]), 0, 800).variance)
    assert np.mean(noises) == pytest.approx(1, abs=0.07)


def test_a_subgroup_of_many_small_groups_has_an_answer_unless_they_lack_an_arm():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(280), [3] * 250 + [25] * 30)
    frame = pd.DataFrame({"g": g, "d": rng.random(1500) < 0.5, "y": rng.normal(size=1500)})
    model = HQTE.from_formula("y ~ C(g) | d", frame)
    found = model.fit(z=Profile.mean(where=g < 250))
    medians = frame[g < 250].groupby("d").y.median()
    assert found.params.item() == pytest.approx(medians.diff().iloc[-1], abs=found.bse.item())
    all_treated = frame.groupby("g").d.transform("all").to_numpy()
    with pytest.warns(HQTEWarning, match="no counterpart"):
        assert np.isnan(model.fit(z=Profile.mean(where=all_treated)).params.item())


def test_a_factor_that_does_not_matter_leaves_the_quantiles_alone():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame({"g": np.repeat(np.arange(50), 40), "d": rng.random(2000) < 0.5})
        frame["y"] = rng.normal(size=2000)
        found = HQTE.from_formula("y ~ C(g) | d", frame).fit([0.25, 0.75])
        assert found.diagnostics["n_selected"].max() < 12
        assert_allclose(found.arm(0).params, frame.y[~frame.d].quantile([0.25, 0.75]), atol=0.06)


@pytest.mark.filterwarnings("ignore::hqte.exceptions.HQTEWarning")
def test_one_unselected_column_gives_one_index():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(800, 20))
        index = x[:, 1:].sum(axis=1) / np.sqrt(19)
        treated = rng.logistic(size=800) < 0.8 * index - 2.3
        y = 2 * index + rng.normal(size=800)
        y[rng.logistic(size=800) > 1.2 + 0.8 * index] = np.nan
        frame = pd.DataFrame(x).add_prefix("x").assign(y=y, d=treated)
        model = HQTE.from_formula("y ~ . | d", frame, missing="adjust")
        assert abs(model.fit_unconditional().params.item()) < 1.2


def test_a_target_that_differs_in_many_weak_modifiers_gets_its_own_effect():
    errors = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        coef = rng.choice([-1, 1], 400) / 20
        x, target = rng.normal(size=(2, 600, 400))
        target = pd.DataFrame(target + coef).add_prefix("x")
        d = rng.random(600) < 0.5
        frame = pd.DataFrame(x).add_prefix("x").assign(d=d, y=d * (x @ coef) + rng.normal(size=600))
        model = HQTE.from_formula("y ~ . | d", frame)
        fits = model.fit(z=Profile.mean(data=target)), model.fit_unconditional(population=target)
        errors.append([fit.params.item() - target.mean() @ coef for fit in fits])
    assert np.abs(np.mean(errors, axis=0)).max() < 0.35  # the effect there is 1


def test_a_target_with_another_mix_of_small_sites_has_an_answer():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame({"g": np.repeat(np.arange(100), 10), "d": rng.random(1000) < 0.5})
        frame["y"] = rng.normal(size=1000)
        target = frame.sample(800, replace=True, weights=frame.g % 4 + 1, random_state=seed)
        found = HQTE.from_formula("y ~ C(g) | d", frame).fit_unconditional(population=target)
        assert abs(found.tvalues.item()) < 3


def test_censored_outcomes_are_completed_with_their_groups_levels():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(120), 20)
    level, d = rng.normal(size=120)[g], rng.random(2400) < 0.5
    y, end = 1.6 * level + rng.normal(size=2400), rng.normal(1, 1.3, 2400)
    x = np.column_stack([np.ones(2400), np.eye(120)[g, 1:]])
    sample = Sample(np.minimum(y, end), Dense(x), d, tuple(map(str, range(120))), event=y <= end)
    completed = CensoredModels(Nuisances(sample, Settings((0.5,)))).completed.endog
    assert np.polyfit(level, completed, 1)[0] == pytest.approx(1.6, rel=0.08)


def test_many_fitted_columns_do_not_narrow_the_compliers_quantiles():
    errors = []
    for seed in range(6):
        x, index, offered, (noise, taste) = strong_signal(seed, 1200, 120)
        y = 3 * index + 0.6 * noise + 0.8 * taste
        found = HQTE(y, x, taste + 2 * offered > 1, instrument=offered).fit([0.25, 0.75])
        quartiles = np.quantile((y - 3 * index)[abs(taste) < 1], [0.25, 0.75])
        errors += [np.ptp(found.arm(d).params) - np.ptp(quartiles) for d in (0, 1)]
    assert abs(np.mean(errors)) < 0.11  # with raw residuals it is 0.14
