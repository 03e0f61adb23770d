"""Large array work in pieces, which threads share within one fit.

The pieces depend on the sizes alone, and are summed in order, so no digit depends on the threads.
"""

import operator
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from typing import TypeVar

from hqte._threads import one_blas_thread
from hqte._typing import Floats

Item = TypeVar("Item")
Result = TypeVar("Result")

# A pass over fewer entries takes under a millisecond, which is too little to hand to a thread.
_FEWEST_ENTRIES = 2**21
# A piece is long enough for BLAS to run at speed. Memory would not feed more threads than this.
_SHORTEST, _MOST_PIECES = 2048, 8
# Runs of items are short enough for threads to end together, and for Ctrl-C to be heard between.
_MOST_RUNS = 20

_helpers: ContextVar[ThreadPoolExecutor | None] = ContextVar("helpers", default=None)


@contextmanager
def on_threads(n_jobs: int) -> Iterator[None]:
    """Let threads take the pieces of this thread's work; -1 stands for all cores."""
    count = min(n_jobs if n_jobs > 0 else (os.cpu_count() or 1) + 1 + n_jobs, _MOST_PIECES)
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
    return reduce(operator.add, for_each(function, _pieces(length, breadth)))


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
