"""What a time ratio is a ratio of."""

from ..results._result import Result


def ratio_of(result: Result, tau: float | None, horizon: float | None = None) -> str:
    """At one level, or with None at any. ``horizon`` takes the place of the fit's own."""
    options = result.record.options
    horizon = horizon or options["horizon"]
    time = "T" if horizon is None else f"min(T, {horizon:g})"
    expectiles = "expectiles" if tau is None else f"{tau:g}-expectiles"
    if options.get("target") == "time":
        is_mean = tau == 0.5
        return (
            f"restricted means (RMST) up to {horizon:g}" if is_mean else f"{expectiles} of {time}"
        )
    return f"geometric means of {time}" if tau == 0.5 else f"exp({expectiles} of log {time})"


def ratios_sentence(result: Result, tau: float | None, horizon: float | None = None) -> str:
    """With a horizon, readers take a ratio of geometric means for one of restricted means."""
    meaning = ratio_of(result, tau, horizon)
    is_mistaken = meaning.startswith("geometric means of min")
    return f"Time ratios are of {meaning}{', not of restricted means' * is_mistaken}."
