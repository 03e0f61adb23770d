"""Independent tasks, run here or by joblib's workers, with one progress bar."""

import os
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from hqte._arguments import check_integer
from hqte._progress import Progress, check_progress, collect
from hqte._threads import one_blas_thread

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

# In bytes; less is cheaper to send along with each task. It must not vary between calls, or
# joblib starts new workers.
SHIPPED_ONCE_ABOVE = 16_384
# An array of more bytes travels by itself, which spares copying it into the pickle.
_OWN_PARCEL_ABOVE = 2**20

Parcel = NDArray[np.uint8]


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
    """Return ``[function(shared, item) for item in items]``, whatever ``n_jobs`` is.

    ``shared`` must be picklable, and reaches each worker once.
    """
    n_jobs, progress, items = check_n_jobs(n_jobs), check_progress(progress), list(items)
    if n_jobs == 1 or len(items) < 2:
        results: Iterable[Result] = (function(shared, item) for item in items)
    else:
        results = _map_on_workers(function, shared, items, n_jobs)
    with one_blas_thread():
        return collect(results, len(items), progress, description)


def _map_on_workers(
    function: Callable[[Shared, Item], Result], shared: Shared, items: list[Item], n_jobs: int
) -> Iterator[Result]:
    import joblib

    backend = joblib.parallel.get_active_backend()[0]
    is_loky = isinstance(backend, joblib.parallel.LokyBackend)
    if is_loky and _inherited_workers and joblib.effective_n_jobs(n_jobs) > 1:
        raise RuntimeError(
            "This process was forked from one that had started joblib's workers, and would wait "
            "for them for ever. Pass n_jobs=1 here, or start your processes with "
            "multiprocessing.get_context('spawn')."
        )
    parcels, token = _pack(shared), uuid.uuid4().hex
    # The multiprocessing backend returns only when all is done, so its bar moves only then.
    return_as = "generator" if backend.supports_return_generator else "list"
    run = joblib.Parallel(n_jobs=n_jobs, return_as=return_as, max_nbytes=SHIPPED_ONCE_ABOVE)
    try:
        yield from run(joblib.delayed(_run_task)(function, item, token, *parcels) for item in items)
    finally:
        _unpacked.pop(token, None)  # with a backend of threads, this process was the worker


def _pack(shared: Any) -> list[Parcel]:
    """The pickle, and then the memory of its large arrays.

    joblib ships a large array only once: as a memory map to its own workers, and by scattering it
    to Dask's. So the shared data travel disguised as such.
    """
    large: list[memoryview] = []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes <= _OWN_PARCEL_ABOVE:
            return True
        large.append(buffer.raw())
        return False

    pickled = pickle.dumps(shared, pickle.HIGHEST_PROTOCOL, buffer_callback=stays_inside)
    return [np.frombuffer(each, np.uint8) for each in (memoryview(pickled), *large)]


def _unpack(pickled: Parcel, *large: Parcel) -> Any:
    # Copies can be written to, and let joblib remove its files.
    return pickle.loads(pickled.data, buffers=[np.array(each) for each in large])


_inherited_workers = False


def _after_fork() -> None:
    global _inherited_workers
    pool = sys.modules.get("joblib.externals.loky.reusable_executor")
    _inherited_workers = getattr(pool, "_executor", None) is not None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)

_unpacked: dict[str, Any] = {}  # in a worker: the shared data of the latest call
_unpacking = threading.Lock()


def _run_task(
    function: Callable[[Any, Item], Result], item: Item, token: str, *parcels: Parcel
) -> Result:
    with _unpacking:
        if token not in _unpacked:
            _unpacked.clear()
            _unpacked[token] = _unpack(*parcels)
        shared = _unpacked[token]
    with one_blas_thread():
        return function(shared, item)
