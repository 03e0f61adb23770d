"""The one place that sets how kernels are compiled and cached."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

# Sums may be reordered, so that loops vectorise; infinities keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "nogil": True,
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` on first use and keep the machine code on disk."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable cache directory: each process compiles
        return numba.njit(**_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` for other kernels only, which spares its Python wrapper.

    It is always inlined. A call could reach one copy after compiling and another after loading
    from disk, and two copies may round differently. So kernels call no other kernels either.
    """
    unwrapped: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, **unwrapped, **_OPTIONS)(function)


@functools.cache
def _announce_once() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("hqte: compiling the solvers; this takes a few seconds.", file=sys.stderr)


class _CompileNotice(event.Listener):
    """Explains the pause when one of our kernels is not in the cache."""

    def on_start(self, event: event.Event) -> None:
        if str(event.data["dispatcher"].py_func.__module__).startswith("hqte."):
            _announce_once()

    def on_end(self, event: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
