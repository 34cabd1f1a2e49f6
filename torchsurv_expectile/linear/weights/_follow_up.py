"""Whether a cohort's follow-up can bear a weighted fit."""

from ..._errors import Caution
from ...censoring._weights import percent
from .._censoring import FollowUp

_ENOUGH_PERCENT = 90
# A fit is unstable if uneven weights leave the events worth less than this share of their number.
_LEAST_WORTH = 0.25


def follow_up_cautions(follow_up: FollowUp) -> list[str]:
    diagnostics = follow_up.diagnostics
    if percent(diagnostics.coverage) < _ENOUGH_PERCENT:
        trouble = (
            f"Follow-up covers only {percent(diagnostics.coverage)}% of the event-time "
            "distribution, so this weighted fit describes those who fail within follow-up, not "
            "the whole cohort."
        )
    elif diagnostics.effective_size < _LEAST_WORTH * follow_up.restricted.effective_events:
        trouble = (
            f"A few large weights make {diagnostics.events:,} events worth only "
            f"{diagnostics.effective_size:,.0f}, so this weighted fit is unstable."
        )
    else:
        return []
    remedy = (
        f"Set {'a' if follow_up.horizon is None else 'an earlier'} horizon to model survival up "
        "to that time, or set censoring to 'model' or 'impute'."
    )
    return [Caution(f"{trouble} {remedy}")]
