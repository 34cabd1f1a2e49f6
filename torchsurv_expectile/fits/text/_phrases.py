"""Parts of sentences that the findings share."""

import re
from collections.abc import Sequence

from .._result import LinearResult

# A finding is called clear below this p-value.
CLEAR = 0.05
_UNIT = re.compile(r"(?<![a-z])(hour|day|week|month|year)s?(?![a-z])")


def joined_with_and(parts: Sequence[str]) -> str:
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"


def time_unit(result: LinearResult) -> str | None:
    """Such as "months", if the time column's name says so, or days between two dates."""
    schema = result.schema
    if schema.start is not None:
        return "days"
    named = _UNIT.findall(str(schema.time or "").casefold())
    return f"{named[0]}s" if len(set(named)) == 1 else None


def moment(result: LinearResult, time: float) -> str:
    """As in "at 24 months" or "at time 24"."""
    unit = time_unit(result)
    return f"time {time:g}" if unit is None else f"{time:g} {unit}"


def up_to(result: LinearResult, time: float) -> str:
    return f"up to {moment(result, time)}"
