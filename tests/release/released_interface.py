"""The names, arguments, shapes and labels of the hqte on the path.

Run as a script, this stores them in ``interface.json``. Do that only at a release.
"""

import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd

import hqte
from hqte import HQTE, Profile, exceptions, simulation

INTERFACE = Path(__file__).with_name("interface.json")


def signatures():
    """Each public name, with the name, kind and default of its arguments if it has any."""
    found = {}
    for module in (hqte, exceptions, simulation):
        for name in module.__all__:
            value = getattr(module, name)
            is_built_by_users = inspect.isfunction(value) or value is HQTE
            found[f"{module.__name__}.{name}"] = _arguments(value) if is_built_by_users else []
            if inspect.isclass(value) and not issubclass(value, Exception):
                for member, item in inspect.getmembers(value):
                    if not member.startswith("_"):
                        found[f"{name}.{member}"] = _arguments(item) if callable(item) else []
    return found


def layouts():
    """The type, shape and labels of what results hand out."""
    data = simulation.make_data("homoscedastic-sparse-1-sparse", 500, 10, rng=0).data
    model = HQTE.from_formula("y ~ x1 + x2 + x3 | treat", data)
    z = {"low": Profile.at({"x3": -1}), "high": Profile.at({"x3": 1})}
    grid = model.fit([0.25, 0.5, 0.75], z)
    attributes = ["params", "bse", "tvalues", "pvalues", "tau", "z", "diagnostics", "pilot_params"]
    attributes += ["densities", "balancing_weights"]
    found = {}
    for case, results in {"single": model.fit(), "grid": grid, "arm": grid.arm(1)}.items():
        tables = {name: getattr(results, name) for name in attributes}
        for name in ("conf_int", "conf_band", "cov_params", "summary_frame"):
            tables[name] = getattr(results, name)()
        tables["param_names"] = pd.Series(0.0, results.param_names)
        tables["cov_function"] = results.cov_function(results.z.index[0])
        tables["t_test"] = results.t_test(np.eye(len(results.params))).summary_frame()
        tables["uniform_test"] = results.uniform_test().summary_frame()
        if len(results.tau) > 1:
            tables["integrate"] = results.integrate().summary_frame()
        found |= {f"{case}.{name}": _layout(table) for name, table in tables.items()}
    return found


def _arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, repr(p.default)] for p in parameters]


def _layout(table):
    axes = [[list(axis.names), str(axis[:12].tolist())] for axis in getattr(table, "axes", [])]
    return [type(table).__name__, list(table.shape), *axes]


if __name__ == "__main__":
    entries = [*signatures().items(), *layouts().items()]
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries]
    INTERFACE.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
