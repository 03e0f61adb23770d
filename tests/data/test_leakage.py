"""Covariates that give away the outcome or the event, and survival columns that mislead."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from data.resolved import design_from_arrays
from numpy.testing import assert_array_equal
from scipy import sparse

from hqte._data import Design

N = 1000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data(rng):
    x = rng.normal(size=N)
    t = (x + rng.logistic(size=N) > 0).astype(int)
    return pd.DataFrame({"x": x, "t": t, "y": 2 * x + t + rng.normal(size=N)})


@pytest.fixture
def trial(rng):
    age = rng.normal(60, 10, N)
    d = rng.integers(2, size=N)
    time = 400 * np.exp(0.4 * d - 0.03 * (age - 60)) * rng.weibull(1.5, N)
    end = rng.uniform(300, 1000, N)
    days = np.ceil(np.minimum(time, end))
    return pd.DataFrame({"age": age, "d": d, "days": days, "died": time <= end})


def from_arrays(trial, **options):
    exog = pd.get_dummies(trial.drop(columns=["days", "d", "died"]), drop_first=True)
    return design_from_arrays(trial.days, exog, trial.d, **{"event": trial.died} | options)


STATUSES = {
    "1 and 2": lambda died, rng: died + 1,
    "a middle code": lambda died, rng: np.where(died, 1, rng.choice([0, 2], N)),
    "text": lambda died, rng: np.where(died, "dead", "alive"),
    "causes": lambda died, rng: np.where(died, rng.choice(["cancer", "heart"], N), "alive"),
    "a factor": lambda died, rng: pd.Categorical(np.where(died, "b", rng.choice(["a", "c"], N))),
    "age at death": lambda died, rng: np.where(died, rng.normal(70, 9, N), 0),
    "a few errors": lambda died, rng: (died ^ (np.arange(N) < 3)) + 1,
    "a cut": lambda died, rng: (2 * died - 1) * rng.random(N),
}


@pytest.mark.parametrize("status", STATUSES.values(), ids=STATUSES)
def test_a_covariate_that_gives_away_the_event_is_named(build, trial, rng, status):
    trial["status"] = status(trial.died, rng)
    for formula in ("days ~ . | d", "days ~ age:status | d"):
        with pytest.raises(ValueError, match=r"'status(\[T.\w+])?' (gives away|is) the event"):
            build(formula, trial, event="died")
    with pytest.raises(ValueError, match=r"'status\w*' (gives? away|is) the event"):
        from_arrays(trial)


def test_a_rare_event_is_given_away_too_also_in_a_sparse_matrix(trial):
    died = np.arange(N) % 125 == 0
    exog = sparse.csr_array(np.column_stack([trial.age, 7 * died]))
    with pytest.raises(ValueError, match="'x2' gives away the event"):
        design_from_arrays(trial.days, exog, np.arange(N) % 2, event=died)


def test_the_advice_on_a_status_leads_to_the_right_model(build, trial):
    coded = trial.assign(vital=trial.died + 1).drop(columns="died")
    with pytest.raises(ValueError, match=r"event=data\.vital == 2\. .* write - vital"):
        build("days ~ . | d", coded, event="vital")
    with pytest.raises(ValueError, match="'vital' gives away the event"):
        build("days ~ . | d", coded, event=coded.vital == 2)
    design = build("days ~ . - vital | d", coded, event=coded.vital == 2)
    assert design.exog_names == ("Intercept", "age")
    assert_array_equal(design.sample.event, trial.died)


@pytest.mark.parametrize("n", [20, 40, 100, 400])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_strong_predictors_and_rare_dummies_give_nothing_away(rng, n, share):
    time = rng.normal(size=n)
    strong = 0.99 * time[:, None] + np.sqrt(1 - 0.99**2) * rng.normal(size=(n, 20))
    exog = np.hstack([strong, (5 * strong).round(), rng.random((n, 300)) < 0.03])
    end = np.quantile(time, share)
    t = time.argsort().argsort() % 2
    assert design_from_arrays(np.minimum(time, end), exog, t, event=time < end).sample.event.any()
    assert_array_equal(design_from_arrays(time, exog, t).endog, time)


def test_a_date_of_entry_may_determine_the_censored_times(build, rng):
    entry = rng.uniform(0, 700, 5000)
    died = np.arange(5000) < 10
    days = (1000 - entry) * np.where(died, rng.random(5000), 1)
    data = pd.DataFrame({"entry": entry, "days": days, "d": np.arange(5000) % 2})
    assert build("days ~ entry | d", data, event=died).notes == ()


@pytest.mark.parametrize("name", ["CNSR", "cnsr"])
def test_the_clinical_standards_flag_must_be_spelled_out(build, trial, name):
    data = trial.assign(**{name: 1 - trial.died})
    both = rf"event=data\.{name} == 0.*event=data\.{name} == 1.*write - {name}"
    for event in (name, data[name]):
        with pytest.raises(ValueError, match=both):
            build("days ~ age | d", data, event=event)
    with pytest.raises(ValueError, match=both):
        from_arrays(trial, event=data[name])
    for event in (data[name] == 0, 1 - data[name]):
        assert_array_equal(build("days ~ age | d", data, event=event).sample.event, trial.died)
    assert_array_equal(from_arrays(trial, event=data[name] == 0).sample.event, trial.died)


def test_other_names_for_the_event_are_taken_at_face_value(build, trial):
    design = build("days ~ age | d", trial.assign(CENSOR=1 * trial.died), event="CENSOR")
    assert_array_equal(design.sample.event, trial.died)


@pytest.mark.parametrize("unit", [1, 365.25])
@pytest.mark.parametrize(
    "wrong", [[-400], [-36000], [-2, -36000], [-(2**63)], [-106752] * 200], ids=lambda w: str(w[:2])
)
def test_a_negative_time_among_durations_is_refused(build, trial, wrong, unit):
    trial.loc[7 : 6 + len(wrong), "days"] = wrong
    trial["days"] /= unit
    message = rf"'days' is negative in {len(wrong)} rows? \(7"
    with pytest.raises(ValueError, match=message):
        build("days ~ age | d", trial, event="died")
    with pytest.raises(ValueError, match=message):
        from_arrays(trial)


SIGNED = {
    "log years": lambda days, rng: np.log(days / 365),
    "log weeks": lambda days, rng: np.log(days / 7),
    "log days, one tiny": lambda days, rng: np.log(days.mask(days.index == 7, 0.001)),
    "log days, one half": lambda days, rng: np.log(np.r_[0.5, rng.geometric(0.4, N - 1)]),
    "centred": lambda days, rng: days - 100,
    "seldom negative": lambda days, rng: rng.normal(250, 100, N).round(),
    "heavy tails": lambda days, rng: 500 + 100 * rng.standard_t(2, N),
    "with an outlier": lambda days, rng: np.r_[-1e4, rng.normal(1, 1, N - 1)],
}


@pytest.mark.parametrize("outcome", SIGNED.values(), ids=SIGNED)
def test_signed_outcomes_may_be_censored(trial, rng, outcome):
    trial["days"] = outcome(trial.days, rng)
    assert trial.days.min() < 0
    assert_array_equal(from_arrays(trial).endog, trial.days)


@pytest.mark.parametrize("dtype", ["timedelta64[ns]", object])
def test_the_advice_on_durations_keeps_gaps(build, trial, dtype):
    span = pd.to_timedelta(trial.days.mask(trial.index == 7), unit="D")
    advice = r"/ pandas\.Timedelta\(days=1\)"
    with pytest.raises(ValueError, match=advice):
        build("days ~ age | d", trial.assign(days=span.astype(dtype)), event="died")
    with pytest.raises(ValueError, match=advice):
        from_arrays(trial.assign(days=span.astype(dtype)))
    design = build("days ~ age | d", trial.assign(days=span / pd.Timedelta(days=1)), event="died")
    assert_array_equal(design.endog, trial.days.drop(7))


TWINS = {
    "centimetres": lambda y, rng: (y * 2.54).round(1),
    "whole centimetres": lambda y, rng: (y * 2.54).round(),
    "reversed": lambda y, rng: 1e9 - 1e3 * y,
    "tiny": lambda y, rng: 1e-200 * y,
    "another scale": lambda y, rng: np.exp(y),
    "a slight curve": lambda y, rng: np.log(y + 100),
    "single precision": lambda y, rng: (y / 2.54).astype(np.float32),
    "ranks": lambda y, rng: y.rank(),
    "noisy": lambda y, rng: 3 * y + rng.normal(0, 0.03, N),
    "a typing error": lambda y, rng: (y * 2.54).round(2).mask(y.index == 7, 1e6),
}


@pytest.mark.parametrize("twin", TWINS.values(), ids=TWINS)
@pytest.mark.parametrize("decimals", [1, 9])
def test_the_outcome_in_other_units_is_refused(build, data, rng, twin, decimals):
    y = data.y.round(decimals)
    data = data.assign(y=y, cm=twin(y, rng))
    message = "'cm' all but determines the outcome"
    for formula in ("y ~ . | t", "y ~ x + bs(cm, df=4) | t", "np.arcsinh(y) ~ x:cm | t"):
        with pytest.raises(ValueError, match=message):
            build(formula, data)
    with pytest.raises(ValueError, match=message):
        design_from_arrays(data.y, data[["x", "cm"]], data.t)


@pytest.mark.parametrize("outcome", ["y.clip(lower=4)", "y.round().clip(0, 3)"])
def test_so_is_a_discrete_outcome_or_one_with_a_mass_point(build, data, outcome):
    data["y"] = eval(outcome, {}, data)
    with pytest.raises(ValueError, match="'cents' all but determines the outcome"):
        build("y ~ . | t", data.assign(cents=100 * data.y))


def test_honest_predictors_stay(build, data, rng):
    dose = rng.integers(5, size=N)
    rare = rng.random(N) < 0.04
    pairs = [
        (data.x, data.x + 0.1 * data.t + rng.normal(0, 0.1, N)),
        (data.x.mask(data.index == 7, 1e12), data.y.mask(data.index == 7, 2e12)),
        (data.x, 1e6 * data.x + data.y),
        (dose, dose + rng.normal(0, 0.2, N)),
        (rare * rng.lognormal(size=N), rare * rng.lognormal(size=N)),
    ]
    for before, after in pairs:
        design = build("y ~ before | t", data.assign(before=before, y=after))
        assert_array_equal(design.endog, after)


def test_a_saved_design_opens_although_its_data_would_be_refused(build, trial):
    meta, arrays = build("days ~ age | d", trial, event="died").to_state()
    endog = np.r_[-36000, trial.days[1:]]
    exog = np.column_stack([trial.died + 1, 2.54 * endog])
    meta["roles"]["event"] = "CNSR"
    design = Design.from_state(
        json.loads(json.dumps(meta)), arrays | {"endog": endog, "exog": exog}, {}
    )
    assert_array_equal(design.exog, exog)
    assert_array_equal(design.endog, endog)


@pytest.mark.parametrize(
    ("formula", "units", "cell"),
    [
        ("y ~ x | t", "cm,,kg", "'y' .* 'kg'"),
        ("np.log(y + 99) ~ x | t", "cm,,kg", "'y' .* 'kg'"),
        ("y ~ . | t", "cm,,", "'x' .* 'cm'"),
        ("y ~ bs(x, df=4) | t", "cm,1,", "'x' .* 'cm'"),
    ],
)
def test_a_row_of_units_is_blamed_although_it_is_dropped(build, data, formula, units, cell):
    text = data.to_csv(index=False).replace("\n", f"\n{units}\n", 1)
    with pytest.raises(ValueError, match=cell + r", in row 0\..*skiprows=\[1\]"):
        build(formula, pd.read_csv(io.StringIO(text)))
    assert len(build(formula, pd.read_csv(io.StringIO(text), skiprows=[1])).endog) == N


def test_a_row_of_units_is_blamed_in_arrays(data):
    read = pd.read_csv(io.StringIO(data.to_csv(index=False).replace("\n", "\n,,kg\n", 1)))
    with pytest.raises(ValueError, match="text such as 'kg'"):
        design_from_arrays(read.y, read.x, read.t, missing="drop")


def test_several_cluster_variables_get_what_to_write(build, data):
    data = data.assign(state=np.arange(N) // 100, school=np.arange(N) % 4)
    design = build("y ~ x | t", data)
    both = data[["state", "school"]]
    for groups in (list(both), both.columns, both, both.to_numpy(), (data.state, data.school)):
        with pytest.raises(ValueError, match=r"groups has 2 variables.*\.ngroup\(\)"):
            design.resolve_groups(groups)
    assert_array_equal(design.resolve_groups(["state"]), data.state)
    assert design.resolve_groups(data.groupby(["state", "school"]).ngroup()).max() == 39
