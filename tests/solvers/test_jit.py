"""Kernels give the same numbers with and without a cache, and announce their compiling."""

import os
import subprocess
import sys

import pytest

# The kernel's module claims to be ours and has no file, so numba finds nowhere to cache it.
PROGRAM = """
import sys
from hqte._jit import kernel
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


FIT = """
from hqte import HQTE, simulation
s = simulation.make_data("heteroscedastic-sparse-1-sparse", 600, 200, rng=0)
results = HQTE(s.endog, s.exog, s.treatment).fit([0.25, 0.5], s.exog[0])
print(*results.params, *results.bse, sep="\\n")
"""


def test_the_first_process_and_a_later_one_agree_in_every_digit(tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", FIT]
    compiled = subprocess.check_output(command, env=environment, text=True).split()
    assert list(tmp_path.rglob("*.nbc"))
    loaded = subprocess.check_output(command, env=environment, text=True).split()
    assert len(compiled) == 4
    assert loaded == compiled
