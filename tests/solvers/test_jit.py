"""Kernels compile where nothing can be cached, and say so only on a terminal."""

import subprocess
import sys

import pytest

# The kernel's module claims to be ours and has no file, so numba finds nowhere to cache it.
PROGRAM = """
import sys
from hqte._solvers.jit import kernel
sys.stderr.isatty = lambda: {terminal}
module = {{"__name__": "hqte.nowhere"}}
exec("def double(x): return 2 * x", module)
print(kernel(module["double"])(21))
"""


@pytest.mark.parametrize("terminal", [True, False])
def test_a_kernel_without_a_cache_runs_and_is_announced_on_a_terminal(terminal):
    command = [sys.executable, "-c", PROGRAM.format(terminal=terminal)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "42"
    assert ("compiling the solvers" in done.stderr) == terminal
