"""One BLAS thread for as long as a fit runs."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import LibController, ThreadpoolController

Counts = dict[LibController, int]


class _BlasLimit:
    """Holds BLAS to one thread while any thread of this process is fitting.

    Most libraries have one setting for the process, which the last fit to end restores. Some,
    such as MKL, have one for each thread, which that thread restores.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._original: Counts = {}
        self._per_thread: set[LibController] = set()

    @functools.cached_property
    def _libraries(self) -> list[LibController]:
        # Finding the libraries takes milliseconds; setting their limit, microseconds.
        return ThreadpoolController().select(user_api="blas").lib_controllers

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            counts = {library: library.get_num_threads() for library in self._libraries}
            own = {library: count for library, count in counts.items() if count not in (1, None)}
            if self._holders == 0:
                self._original = own
            else:  # the limit that another thread has set does not hold in this one
                self._per_thread.update(own)
            _set_threads(dict.fromkeys(own, 1))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                shared = {} if self._holders else self._original
                _set_threads({lib: n for lib, n in shared.items() if lib not in self._per_thread})
                _set_threads({lib: n for lib, n in own.items() if lib in self._per_thread})


def _set_threads(counts: Counts) -> None:
    for library, count in counts.items():
        # From 3.8, threadpoolctl ignores every thread but the first that set OpenBLAS's limit.
        release = getattr(library, "clear_controlling_thread", lambda force: None)
        release(force=True)
        library.set_num_threads(count)
        release(force=False)


# The order of a threaded sum depends on the number of threads, and selection can turn a last
# bit into another model. One thread everywhere also keeps workers from crowding the cores.
one_blas_thread = _BlasLimit()
