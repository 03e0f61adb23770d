"""Independent tasks on joblib's workers, and pieces of large array work on threads.

The pieces depend on the sizes alone, and are summed in order, so no digit depends on the threads.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import joblib
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from hqte._util.arguments import check_integer
from hqte._util.arrays import Floats
from hqte._util.progress import Progress, check_progress, collect

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

# A pass over fewer entries takes under a millisecond, which is too little to hand to a thread.
_FEWEST_ENTRIES = 2**21
# A piece is long enough for BLAS to run at speed.
_SHORTEST = 2048
# Memory would not feed more threads than this.
_MOST_PIECES = 8
# Enough to even out the workers' loads, and to move a progress bar.
_BATCHES_PER_WORKER = 4
# Runs of items are short enough for threads to end together, and for Ctrl-C to be heard between.
_MOST_RUNS = 20

_helpers: ContextVar[ThreadPoolExecutor | None] = ContextVar("helpers", default=None)


@functools.cache
def _blas() -> ThreadpoolController:
    # Finding the libraries takes milliseconds; setting their limit, microseconds.
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, which also keeps workers from crowding the cores.

    The order of a threaded sum depends on the number of threads, and selection can turn a last
    bit into another model.
    """
    with _blas().limit(limits=1):
        yield


def check_n_jobs(n_jobs: Any) -> int:
    """Return a number of workers, in joblib's convention."""
    if check_integer("n_jobs", n_jobs) == 0:
        raise ValueError("n_jobs cannot be 0. Pass a number of workers, or -1 for all cores.")
    return int(n_jobs)


def map_tasks(
    function: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Iterable[Item],
    *,
    n_jobs: int,
    progress: Progress,
    description: str,
) -> list[Result]:
    """Return ``[function(shared, item) for item in items]``, whatever ``n_jobs`` is."""
    n_jobs = check_n_jobs(n_jobs)
    progress = check_progress(progress)
    items = list(items)
    with one_blas_thread():
        if n_jobs == 1 or len(items) < 2:
            results: Iterable[Result] = (function(shared, item) for item in items)
        else:
            # The multiprocessing backend returns only when all is done.
            streams = joblib.parallel.get_active_backend()[0].supports_return_generator
            # Each batch carries the shared models, so joblib's own small ones would be slow.
            size = len(items) // (_BATCHES_PER_WORKER * joblib.effective_n_jobs(n_jobs)) + 1
            # Large arrays arrive copy-on-write: numba would compile again for read-only ones.
            run = joblib.Parallel(
                n_jobs, return_as="generator" if streams else "list", batch_size=size, mmap_mode="c"
            )
            job = _Job(function, shared)
            results = run(joblib.delayed(_Job.run)(job, item) for item in items)
        return collect(results, len(items), progress, description)


@dataclass(frozen=True, eq=False)
class _Job:
    function: Callable[[Any, Any], Any]
    shared: Any

    def run(self, item: Any) -> Any:
        with one_blas_thread():
            return self.function(self.shared, item)

    def __sizeof__(self) -> int:
        return 2**20  # joblib sends an argument that looks large to Dask's workers only once


@contextmanager
def on_threads(n_jobs: int) -> Iterator[None]:
    """Let threads take the pieces of this thread's work; -1 stands for all cores."""
    count = min(n_jobs if n_jobs > 0 else joblib.cpu_count() + 1 + n_jobs, _MOST_PIECES)
    if count <= 1:
        yield
        return
    helpers = ThreadPoolExecutor(count, "hqte")  # its threads start with the first piece
    token = _helpers.set(helpers)
    try:
        yield
    finally:
        _helpers.reset(token)
        helpers.shutdown(cancel_futures=True)


def is_one_piece(length: int, breadth: int) -> bool:
    """Whether work on ``length`` lines of ``breadth`` entries is too small to split."""
    return length < 2 * _SHORTEST or length * breadth < _FEWEST_ENTRIES


def for_each(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """``map``, on the threads if there are any. Pieces within an item stay on its thread."""
    helpers = _helpers.get()
    if helpers is None or len(items) < 2:
        return map(function, items)
    return helpers.map(one_blas_thread()(function), items)


def in_pieces(function: Callable[[slice], object], length: int, breadth: int) -> None:
    """Call ``function`` for runs that cover ``length`` lines of ``breadth`` entries."""
    list(for_each(function, _pieces(length, breadth)))


def sum_of_pieces(function: Callable[[slice], Floats], length: int, breadth: int) -> Floats:
    """The sum of its results for those runs."""
    return functools.reduce(operator.add, for_each(function, _pieces(length, breadth)))


def in_runs(function: Callable[[slice], object], count: int, work: int) -> None:
    """Call ``function`` for runs that cover ``count`` items, each a pass over ``work`` entries."""
    if count * work < _FEWEST_ENTRIES:
        function(slice(None))
    else:
        list(for_each(function, runs(count, min(count * work // _FEWEST_ENTRIES * 2, _MOST_RUNS))))


def runs(length: int, count: int) -> list[slice]:
    """So many slices of nearly equal length, or as many as are not empty."""
    count = max(min(count, length), 1)
    return [slice(length * k // count, length * (k + 1) // count) for k in range(count)]


def _pieces(length: int, breadth: int) -> list[slice]:
    if is_one_piece(length, breadth):
        return [slice(0, length)]
    return runs(length, min(length // (2 * _SHORTEST) * 2, _MOST_PIECES))
