"""Workers change nothing but the time."""

import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import joblib
import numpy as np
import pytest
import threadpoolctl
from api.samples import COVARIANCES, PROFILES, QUARTILES, make_model, numbers
from api.tasks import Parcel, blas_threads, fail, look_at, process_id, scale, who_unpacked
from numpy.testing import assert_array_equal
from sklearn.linear_model import Ridge

from hqte import HQTE
from hqte._run import Run
from hqte._util.parallel import map_tasks
from hqte.simulation import make_data


def run(function, shared, items, n_jobs=1, progress=False):
    return map_tasks(function, shared, items, n_jobs=n_jobs, progress=progress, description="Work")


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_results_come_in_order_from_one_blas_thread(n_jobs):
    assert run(scale, 3, range(20), n_jobs) == list(range(0, 60, 3))
    assert run(scale, 5, range(4), n_jobs) == [0, 5, 10, 15]
    assert run(scale, 3, [], n_jobs) == []
    assert set(run(blas_threads, None, range(4), n_jobs)) == {1}


def test_blas_gets_its_threads_back():
    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        assert run(blas_threads, None, [0]) == [1]
        with pytest.raises(KeyError):
            run(fail, None, [0])
        assert blas_threads(None, None) == 2


def test_another_thread_can_limit_blas_after_this_one():
    code = (
        "import threading\n"
        "from api.tasks import blas_threads\n"
        "from hqte._util.parallel import one_blas_thread\n"
        "show = one_blas_thread()(lambda: print(blas_threads(None, None)))\n"
        "show()\n"
        "threading.Thread(target=show).start()"
    )
    paths = os.pathsep.join(sys.path)
    env = os.environ | {"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "2", "PYTHONPATH": paths}
    assert subprocess.check_output([sys.executable, "-c", code], env=env).split() == [b"1", b"1"]


def test_large_arrays_arrive_in_their_order_and_can_be_written_to():
    plain, by_columns = np.random.default_rng(0).normal(size=(2, 500, 400))
    arrays = [plain, np.asfortranarray(by_columns), plain[:9]]
    for k, (values, *flags) in enumerate(run(look_at, arrays, range(3), n_jobs=2)):
        assert_array_equal(values, look_at(arrays, k)[0])
        assert flags == list(look_at(arrays, k)[1:])


def test_closures_reach_the_workers():
    assert run(lambda function, item: function(item), lambda x: -x, range(3), 2) == [0, -1, -2]


def test_workers_are_reused_for_other_data():
    calls = [run(process_id, bytes(size), range(4), n_jobs=2) for size in (1, 10**5, 10**6)]
    assert len(set().union(*calls)) <= 2


@pytest.mark.parametrize("options", COVARIANCES.values(), ids=COVARIANCES)
def test_results_do_not_depend_on_n_jobs(options):
    fits = [make_model().fit(QUARTILES, PROFILES, **options, n_jobs=n) for n in (1, 2)]
    assert_array_equal(*map(numbers, fits))


@pytest.mark.filterwarnings("ignore::hqte.exceptions.HQTEWarning")
def test_nor_do_those_of_data_that_workers_map_from_a_file():
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(6000), rng.normal(size=(6000, 60))]  # joblib maps arrays of over a megabyte
    model = HQTE(x[:, 1] + rng.normal(size=6000), x, rng.logistic(size=6000) < x[:, 2])
    for options in ({"z": x[:3]}, {"cov_type": "bootstrap", "cov_kwds": {"reps": 10}}):
        assert_array_equal(*(numbers(model.fit([0.4, 0.6], **options, n_jobs=n)) for n in (1, 2)))


def test_a_backend_of_threads_gives_the_same():
    with joblib.parallel_config(backend="threading"):
        assert run(scale, 3, range(5), n_jobs=2) == [0, 3, 6, 9, 12]


OTHER_PROCESSES = """
import multiprocessing, operator, sys
import joblib
from hqte._util.parallel import map_tasks

def run(n_jobs=2):
    return map_tasks(operator.mul, 3, range(3), n_jobs=n_jobs, progress=True, description="")

sys.stderr = None
print(run(1))
multiprocessing.set_start_method("fork")
with joblib.parallel_config(backend="multiprocessing"):
    print(run())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_without_stderr_and_with_multiprocessing():
    output = subprocess.check_output([sys.executable, "-c", OTHER_PROCESSES], text=True, timeout=90)
    assert output.splitlines() == ["[0, 3, 6]"] * 2


def test_an_error_in_a_worker_comes_through():
    with pytest.raises(KeyError, match="no such thing"):
        run(fail, None, range(4), n_jobs=2)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_a_dask_cluster_gives_the_same_and_gets_the_data_once(client, monkeypatch):
    options = COVARIANCES["cluster-bootstrap"]
    expected = numbers(make_model().fit(QUARTILES, PROFILES, **options))
    scattered, scatter = [], client.scatter
    monkeypatch.setattr(client, "scatter", lambda x, **kw: scattered.append(x) or scatter(x, **kw))
    with joblib.parallel_config(backend="dask"):
        seen = set(run(who_unpacked, Parcel(), range(30), n_jobs=2))
        assert len(seen) == len({process for process, _ in seen}) <= 2
        assert len(scattered) == 1
        results = make_model().fit(QUARTILES, PROFILES, **options, n_jobs=-1)
    assert_array_equal(numbers(results), expected)


FOLDED = {
    "cross-fitting": lambda model, n_jobs: model.fit(QUARTILES, learner=Ridge(), n_jobs=n_jobs),
    "sorted groups": lambda model, n_jobs: model.fit_sorted(QUARTILES, groups=2, n_jobs=n_jobs),
}


@pytest.mark.filterwarnings("ignore::hqte.exceptions.HQTEWarning")
@pytest.mark.parametrize("fit", FOLDED)
def test_folds_run_on_a_dask_cluster_and_give_the_same(client, fit):
    def tasks_done():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    expected, before = FOLDED[fit](make_model(), 1), tasks_done()
    with joblib.parallel_config(backend="dask"):
        results = FOLDED[fit](make_model(), -1)
    assert tasks_done() >= before + 2
    assert_array_equal(results.params, expected.params)
    assert_array_equal(results.bse, expected.bse)


LONG_BOOTSTRAP = """
import signal
from hqte import HQTE, simulation
signal.signal(signal.SIGINT, signal.default_int_handler)
s = simulation.make_data("homoscedastic-sparse-1-sparse", 300, 10, rng=0)
model = HQTE(s.endog, s.exog, s.treatment)
model.fit(cov_type="bootstrap", cov_kwds=dict(reps=10), n_jobs=2)
try:
    print("started", flush=True)
    model.fit(cov_type="bootstrap", cov_kwds=dict(reps=100_000), n_jobs=2)
except KeyboardInterrupt:
    print("stopped", flush=True)
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_stops_long_work():
    command = [sys.executable, "-c", LONG_BOOTSTRAP]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "started\n"
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=5) == 0
            assert process.stdout.readline() == "stopped\n"
        finally:
            process.kill()


def test_workers_get_the_models_that_all_profiles_need(monkeypatch):
    """Each batch of tasks unpickles them anew, and would fit whatever was left to fit."""
    sent, original = [], Run.map

    def spy(run, function, work, *arguments):
        sent.append("adaptive" in vars(work.estimator.method))
        return original(replace(run, n_jobs=1), function, work, *arguments)

    monkeypatch.setattr(Run, "map", spy)
    data = make_data("homoscedastic-sparse-1-sparse", 300, 10, rng=0).data
    HQTE.from_formula("y ~ . | treat", data).fit(z=[{"x1": 0}, {"x1": 1}], n_jobs=2)
    assert sent == [True]
