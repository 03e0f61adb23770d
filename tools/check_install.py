"""Install hqte as a user would, from a wheel and from a git URL, and run a fit in each.

The wheel is built from the sdist of the working tree. The git URL installs the last commit.
"""

import subprocess
import sys
import tarfile
import venv
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory

CHECKOUT = Path(__file__).resolve().parents[1]
MARKER = "hqte/py.typed"

FIT = """
import sys
from pathlib import Path

import hqte

assert Path(hqte.__file__).is_relative_to(sys.prefix), hqte.__file__
data = hqte.simulation.make_data("homoscedastic-sparse-1-sparse", 500, 50, rng=0).data
results = hqte.HQTE.from_formula("y ~ . | treat", data).fit([0.25, 0.5, 0.75])
assert results.converged and (results.bse > 0).all()
results.plot().savefig("effect.png")
print(results.summary())
"""


def build_wheel(folder: Path) -> Path:
    """Build both distributions, check that they are marked as typed, and return the wheel."""
    subprocess.run([sys.executable, "-m", "build", "-q", "-o", folder, CHECKOUT], check=True)
    (sdist,), (wheel,) = folder.glob("*.tar.gz"), folder.glob("*.whl")
    with tarfile.open(sdist) as sources, zipfile.ZipFile(wheel) as package:
        for path, names in ((sdist, sources.getnames()), (wheel, package.namelist())):
            if not any(name.endswith(MARKER) for name in names):
                raise SystemExit(f"{path.name} lacks {MARKER}.")
    return wheel


def install_and_fit(source: str) -> None:
    """Install into a fresh environment outside the checkout, and fit there."""
    print(f"Installing {source}", flush=True)
    with TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = [Path(folder, "bin", "python"), "-I"]
        subprocess.run([*python, "-m", "pip", "install", "-q", source], cwd=folder, check=True)
        subprocess.run([*python, "-c", FIT], cwd=folder, check=True)


if __name__ == "__main__":
    with TemporaryDirectory() as distributions:
        install_and_fit(str(build_wheel(Path(distributions))))
    install_and_fit(f"git+{CHECKOUT.as_uri()}")
    print("Both installations work.")
