"""Print the dependencies of pyproject.toml pinned to their lower bounds, as pip constraints."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    pyproject = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    for requirement in pyproject["project"]["dependencies"]:
        if ">=" not in requirement:
            raise SystemExit(f"The dependency {requirement!r} has no lower bound.")
        print(requirement.replace(">=", "=="))
