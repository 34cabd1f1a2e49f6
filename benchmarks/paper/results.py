"""The paper's two tables and its figures, from the replications."""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from ..runner import markdown, with_error
from .designs import METHODS, small_signal

# The paper's figures: (L2, SD) by power of λ and n, and by method and n.
_LASSO = {
    0.5: {400: (0.34, 0.08), 1000: (0.24, 0.05), 2000: (0.25, 0.10)},
    0.4: {400: (0.28, 0.07), 1000: (0.20, 0.05), 2000: (0.23, 0.10)},
}
_TWO = {
    "expectile": {10: (0.59, 0.21), 50: (0.25, 0.09), 100: (0.16, 0.06), 200: (0.12, 0.05)},
    "least squares": {10: (0.70, 0.23), 50: (0.37, 0.11), 100: (0.29, 0.08), 200: (0.27, 0.06)},
    "quantile": {10: (0.68, 0.23), 50: (0.30, 0.12), 100: (0.19, 0.08), 200: (0.14, 0.05)},
}
_READINGS = ("curve as printed", "level from the sample")
_BASE = {"signal": "paper", "p": 50, "errors": "gumbel", "rate": 0.25, "intercept": 0, "power": 0.4}
_LABELS = {
    "true_zeros": "true zeros, %",
    "false_zeros": "false zeros, %",
    "l2": "‖estimate − β‖",
    "sd": "SD of the error",
}


def select(found: pd.DataFrame, **wanted: Any) -> pd.DataFrame:
    """The paper's main design, but for what is given. None takes every value."""
    for name, value in (_BASE | wanted).items():
        found = found if value is None else found[found[name] == value]
    return found


def tables(found: pd.DataFrame, readings: pd.DataFrame) -> str:
    lasso, other, two = [], [], []
    for power, by_size in _LASSO.items():
        for n, (l2, sd) in by_size.items():
            if len(part := select(found, power=power, n=n, fit_intercept=False)):
                by, key = dict(list(part.groupby("method"))), {"λ": f"n^{power}", "n": n}
                row = {"paper L2": f"{l2:.2f}", "L2": with_error(by["expectile"].l2)}
                row |= {"paper SD": f"{sd:.2f}", "SD": with_error(by["expectile"].sd)}
                lasso.append(key | row | {"L2, imputation": with_error(by["imputation"].l2)})
                half = readings[(readings.power == power) & (readings.n == n)]
                row = {name: with_error(by[name].l2) for name in _READINGS}
                row |= {"half the penalty": with_error(half.l2)}
                other.append(key | row | {"its SD of absolute errors": with_error(half.sd_abs)})
    parts = {name: select(found, signal="two", p=2, power=None, method=name) for name in METHODS}
    parts["expectile, variance 5"] = readings[readings.signal == "two"]
    for method, rows in parts.items():
        for n, part in rows.groupby("n"):
            l2, sd = (f"{v:.2f}" for v in _TWO[method][n]) if method in _TWO else ("", "")  # type: ignore[index]
            row = {"method": method, "n": n, "paper L2": l2, "L2": with_error(part.l2)}
            two.append(row | {"paper SD": sd, "SD": with_error(part.sd)})
    beyond = readings.beyond[readings.signal == "paper"].mean()
    return (
        markdown(f"The adaptive lasso, p = 50; {beyond:.1%} of times lie beyond follow-up", lasso)
        + markdown("Its L2 under other readings of the paper", other)
        + markdown("Two features, no penalty", two)
    )


class Plot(NamedTuple):
    """One column of panels for each of ``columns``, and one row for each score."""

    columns: dict[str, dict[str, Any]]
    x: str = "n"
    scores: tuple[str, ...] = ("true_zeros", "false_zeros")


def _both(label: str = "", **design: Any) -> dict[str, dict[str, Any]]:
    return {
        f"{label}fitted {word} intercept": design | {"fit_intercept": word == "with"}
        for word in ("without", "with")
    }


PLOTS = {
    "lambda": Plot(_both("λ = n^0.4, ") | _both("λ = √n, ", power=0.5)),
    "intercept": Plot(
        {f"true intercept 2, λ = n^{k}": {"intercept": 2, "power": k} for k in (0.4, 0.5)}
    ),
    "errors": Plot(_both("Gumbel, ") | _both("uniform, ", errors="uniform")),
    "features": Plot(_both("p = 50, ", rate=0.1) | _both("p = 150, ", rate=0.1, p=150)),
    "few-features": Plot(
        {f"p = 10, {r:.0%} censored, with intercept": {"p": 10, "rate": r} for r in (0.25, 0.1)}
    ),
    "censoring": Plot(_both("n = 1,000, ", n=1000, rate=None), x="rate"),
    "small-signal": Plot(
        {"true intercept 2, n = 150k": {"signal": "small", "intercept": 2}}, x="β₁"
    ),
    "two-features": Plot(
        {
            f"p = 2, {r:.0%} censored": {"signal": "two", "p": 2, "rate": r, "power": None}
            for r in (0.1, 0.25)
        },
        scores=("l2", "sd"),
    ),
}


def draw(found: pd.DataFrame, folder: Path) -> None:
    found = found.assign(**{"β₁": found.n[found.signal == "small"].map(small_signal)})
    for name, plot in PLOTS.items():
        figure = Figure(figsize=(max(6, 3 * len(plot.columns)), 4.8), layout="constrained")
        axes = figure.subplots(2, len(plot.columns), sharex=True, sharey="row", squeeze=False)
        for column, (title, design) in zip(axes.T, plot.columns.items(), strict=True):
            column[0].set_title(title, fontsize=9)
            column[1].set_xlabel({"rate": "share censored"}.get(plot.x, plot.x))
            for ax, score in zip(column, plot.scores, strict=True):
                for method, marker in zip(METHODS, "os^D", strict=True):
                    groups = select(found, method=method, **design).groupby(plot.x)[score]
                    mean = groups.mean()
                    ax.errorbar(
                        mean.index, mean, groups.sem(), marker=marker, ms=4, lw=1, label=method
                    )
                if "zeros" in score:
                    ax.axhline(95 if score == "true_zeros" else 5, color="0.6", lw=1, ls=":")
        for ax, score in zip(axes[:, 0], plot.scores, strict=True):
            ax.set_ylabel(_LABELS[score])
        handles = axes[0, 0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False)
        figure.savefig(folder / f"{name}.png", dpi=90, metadata={"Software": None})
