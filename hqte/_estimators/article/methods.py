"""Each of the article's methods, as a choice of steps, and the options that it can use."""

from collections.abc import Callable
from dataclasses import dataclass

from hqte._estimators.article.balancing import balancing_loading
from hqte._estimators.article.debiased_lasso import clime_loading
from hqte._estimators.article.density import floored_density, textbook_density
from hqte._estimators.article.pilot import lasso_pilots, oracle_pilots, refitted_pilots
from hqte._estimators.article.records import Arm, Density, Loading, Pilot
from hqte._estimators.article.sandwich import sandwich_loading
from hqte._estimators.records import Method, Settings
from hqte._typing import Floats


@dataclass(frozen=True)
class Recipe:
    """The steps of one method."""

    pilots: Callable[[Arm], list[Pilot]]
    density: Callable[[Arm, Pilot], Density]
    loading: Callable[[Arm, Pilot, Density, Floats], Loading]
    debiases: bool  # whether the weighted scores are added to the pilot's estimate
    options: tuple[str, ...]
    caveat: str | None  # why its intervals should not be trusted


_IGNORE_SELECTION = "ignore selection: they take the selected columns as the true ones"
_UNDERCOVER = "covered far less often than stated when we reran the article's simulations"

RECIPES: dict[Method, Recipe] = {
    "published": Recipe(
        lasso_pilots,
        floored_density,
        balancing_loading,
        debiases=True,
        options=("lam", "keep", "bandwidth", "gamma", "solver"),
        caveat=_UNDERCOVER,
    ),
    "debiased-lasso": Recipe(
        lasso_pilots,
        floored_density,
        clime_loading,
        debiases=True,
        options=("lam", "keep", "bandwidth", "gamma"),
        caveat=_UNDERCOVER,
    ),
    "lasso": Recipe(
        lasso_pilots,
        textbook_density,
        sandwich_loading,
        debiases=False,
        options=("lam", "keep", "bandwidth"),
        caveat=_IGNORE_SELECTION,
    ),
    "refit": Recipe(
        refitted_pilots,
        textbook_density,
        sandwich_loading,
        debiases=False,
        options=("lam", "keep", "bandwidth"),
        caveat=_IGNORE_SELECTION,
    ),
    "oracle": Recipe(
        oracle_pilots,
        textbook_density,
        sandwich_loading,
        debiases=False,
        options=("support", "bandwidth"),
        caveat=None,
    ),
}


def choose_recipe(settings: Settings) -> Recipe:
    """Return the method's recipe, refusing any option that it would ignore."""
    recipe = RECIPES[settings.method]
    given = [
        name for arm in settings.tuning for name, value in vars(arm).items() if value is not None
    ]
    given += ["keep"] * bool(settings.keep) + ["solver"] * (settings.solver != "dual")
    for name in given:
        if name not in recipe.options:
            raise ValueError(
                f"method={settings.method!r} has no use for {name}. "
                f"It takes {', '.join(recipe.options)} and maxiter."
            )
    return recipe
