"""Print the dependencies of pyproject.toml pinned to their lower bounds, as pip constraints."""

import tomllib
from pathlib import Path

# Later pyarrow needs NumPy 2, and later pillow and pyparsing deprecate calls of old matplotlib.
COMPANIONS = ["pyarrow<18", "pillow<11", "pyparsing<3.3"]

if __name__ == "__main__":
    pyproject = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    for requirement in pyproject["project"]["dependencies"]:
        if ">=" not in requirement:
            raise SystemExit(f"The dependency {requirement!r} has no lower bound.")
        print(requirement.partition(",")[0].replace(">=", "=="))
    print(*COMPANIONS, sep="\n")
