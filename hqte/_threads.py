"""One BLAS thread for as long as a fit runs."""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController


class _BlasLimit:
    """Holds BLAS to one thread while any thread of this process is fitting."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._restore = ExitStack()

    @functools.cached_property
    def _controller(self) -> ThreadpoolController:
        # Finding the libraries takes milliseconds; setting their limit, microseconds.
        return ThreadpoolController()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._holders == 0:
                self._restore.enter_context(self._controller.limit(limits=1, user_api="blas"))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._restore.close()


# The order of a threaded sum depends on the number of threads, and selection can turn a last
# bit into another model. One thread everywhere also keeps workers from crowding the cores.
one_blas_thread = _BlasLimit()
