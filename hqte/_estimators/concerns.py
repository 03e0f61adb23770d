"""The wording of concerns that arise in more than one place."""

from hqte._estimators.records import Concern
from hqte._levels import format_level

# A message lists this many columns.
_NAMED_COLUMNS = 5


def some_of(columns: list[str]) -> str:
    """The first few names, and the number of the others."""
    more = len(columns) - _NAMED_COLUMNS
    return ", ".join(columns[:_NAMED_COLUMNS]) + (f" and {more} more" if more > 0 else "")


def unsupported_profile(finding: str, columns: list[str]) -> Concern:
    """The concern that an arm cannot support a profile; ``finding`` leads up to the columns."""
    remedy = (
        "The estimate extrapolates, and its interval may miss. Ask for a profile that both arms "
        "have rows like, or merge rare categories."
    )
    return Concern("balance", f"{finding} {some_of(columns)}", remedy)


def thin_tail(arm_name: str, tau: float, rows: float) -> Concern:
    """The concern that too few rows, in effect, lie beyond a level."""
    finding = (
        f"only about {rows:.2g} rows of the {arm_name} arm lie in the tail beyond "
        f"tau = {format_level(tau)}"
    )
    return Concern("density", finding, "A normal interval needs more. Use levels nearer to 0.5.")
