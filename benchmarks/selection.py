"""Intervals, comparisons of levels and stability after a selection, by simulation."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchsurv_expectile as tse

from . import runner
from .paper.designs import seed_of
from .runner import Rows, markdown, with_error
from .timing import best_of

LEVELS = [0.2, 0.5, 0.8]
# The neighbours' correlation, and the effects, among 20 normal covariates.
DESIGNS: dict[str, tuple[float, dict[int, float]]] = {
    "no effects": (0.0, {}),
    "weak effects": (0.5, {0: 0.5} | dict.fromkeys(range(3, 20, 3), 0.1)),
    "correlated": (0.85, {2: 0.3, 3: -0.3, 10: 0.3, 16: 0.3}),
}
FITS: dict[str, dict[str, Any]] = {
    "weights": {},
    "parametric": {"censoring": "model"},
    "parametric, shared": {"censoring": "model", "tau": LEVELS, "share_selection": True},
}
WAYS = ("no selection", "each level its own", "shared", "shared, five imputations")


def cohort(design: str, fit: str, n: int, seed: int) -> tuple[tuple[Any, ...], np.ndarray]:
    """The weights assume long follow-up, so they get it. The other study ends at time 3."""
    draws, (correlation, effects) = np.random.default_rng(seed), DESIGNS[design]
    coef = np.array([effects.get(j, 0.0) for j in range(20)])
    covariance = correlation ** abs(np.subtract.outer(range(20), range(20)))
    x = draws.multivariate_normal(np.zeros(20), covariance, n)
    true = np.exp(x @ coef + 0.5 * draws.logistic(size=n))
    left = np.exp(draws.normal(1.5, 2.5, n))
    if "weights" not in fit:
        left = np.minimum(draws.exponential(5, n), 3)
    return (x, true <= left, np.minimum(true, left)), coef


def coverage(design: str, fit: str, n: int, replication: int) -> Rows:
    data, coef = cohort(design, fit, n, seed_of("selection", design, replication))
    table = tse.fit_linear(*data, **FITS[fit]).summary().query("tau == 0.5")[1:]
    is_false = (table.q_value < 0.05) & (coef == 0)
    row = {"selected": int(table.refit.notna().sum())}
    row["false discoveries"] = is_false.sum() / max((table.q_value < 0.05).sum(), 1)
    for name, stem in (("naive", ""), ("selective", "selective_")):
        lower, upper = table[f"{stem}lower"], table[f"{stem}upper"]
        row[f"{name} FCR"] = ((lower > coef) | (upper < coef)).sum() / max(row["selected"], 1)
        row[f"{name} width"] = (upper - lower).mean()
    return [row]


def between_levels(way: str, noise: int, replication: int) -> Rows:
    """No covariate changes the scale. A fifth of b is missing where it is imputed."""
    draws = np.random.default_rng(seed_of("between", noise, replication))
    x = draws.normal(size=(400, 2 + noise))
    x[:, 1] = 0.8 * x[:, 0] + 0.6 * x[:, 1]
    log_time = x[:, :2] @ [0.6, 0.28] + draws.normal(size=400)
    left = draws.normal(0.5, 1, 400)
    event, time = log_time <= left, np.exp(np.minimum(log_time, left))
    options: dict[str, Any] = {"lam": 0 if way == WAYS[0] else "bic"}
    if "imputations" in way:
        x = np.concatenate(_imputed(x, event, time, draws))
        event, time = np.tile(event, 5), np.tile(time, 5)
        options["imputation"] = np.repeat(np.arange(1, 6), 400)
    fit = tse.fit_linear(
        x, event, time, tau=[0.2, 0.8], censoring="model", share_selection=way == WAYS[2], **options
    )
    table = fit.compare_levels()
    is_found = table.get("effect_q_value", table.effect_p_value) < 0.05
    excludes = (table.lower > 0) | (table.upper < 0)
    return [{"any finding": bool(is_found.any()), "a's interval excludes 0": bool(excludes[0])}]


def _imputed(x: np.ndarray, event: Any, time: Any, draws: np.random.Generator) -> list[np.ndarray]:
    """By Bayesian linear regression of b on the other covariates and the outcome."""
    is_gap = draws.random(len(x)) < 0.2
    known = np.column_stack([np.delete(x, 1, 1), event, np.log(time), np.ones(len(x))])
    coef, (squares,), *_ = np.linalg.lstsq(known[~is_gap], x[~is_gap, 1])
    copies = [x.copy() for _ in range(5)]
    for copy in copies:
        variance = squares / draws.chisquare((~is_gap).sum() - len(coef))
        spread = variance * np.linalg.inv(known[~is_gap].T @ known[~is_gap])
        mean = known[is_gap] @ draws.multivariate_normal(coef, spread)
        copy[is_gap, 1] = draws.normal(mean, variance**0.5)
    return copies


def kept(design: str, fit: str, replication: int) -> Rows:
    data, coef = cohort(design, fit, 300, seed_of("kept", design, replication))
    ways: dict[str, dict[str, Any]] = {
        "0.5 alone": {},
        "each level its own": {"tau": LEVELS},
        "shared": {"tau": LEVELS, "share_selection": True},
    }
    rows = []
    for way, options in ways.items():
        found = tse.fit_linear(*data, **FITS[fit] | options, stderr=None).coef.numpy()
        is_kept = (found[1] if options else found) != 0
        rows.append(
            {"way": way, "true": is_kept[coef != 0].mean(), "false": int(is_kept[coef == 0].sum())}
        )
    return rows


def stable(fit: str, replication: int) -> Rows:
    """A mean over samples needs few subsamples in each."""
    data, coef = cohort("weak effects", fit, 300, seed_of("stable", replication))
    table = tse.fit_linear(*data, **FITS[fit], stability=True, n_resamples=2).summary()
    shares = table.query("tau == 0.5").stability.to_numpy()[1:]
    return [{"noise": shares[coef == 0].mean(), "clear": shares[0]}]


def stability_cost() -> Rows:
    pbc = pd.read_csv(Path(__file__).parents[1] / "examples/data/pbc.csv").dropna()
    options = {"id": "id", "event": "status", "event_values": [2], "tau": LEVELS, "lam": "bic"}
    rows = []
    for is_shared in (False, True):
        fit = partial(tse.analyze, pbc, **options, share_selection=is_shared)
        one = best_of(4, fit=fit)[0]["fit"]
        many = best_of(1, fit=partial(fit, stability=True))[0]["fit"]
        rows.append({"shared": is_shared, "seconds": f"{many:.1f}", "fits": f"{many / one:.0f}"})
    return rows


def main() -> None:
    parts = ["coverage", "levels", "kept", "stability", "cost"]
    parser = runner.parser(__doc__, "selection")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--samples", type=int, default=400)
    args = parser.parse_args()

    def show(title: str, work: Any, cases: Rows, by: list[str]) -> None:
        samples = range(2 if args.quick else args.samples)
        found = runner.run(work, [c | {"replication": r} for c in cases for r in samples], args)
        groups = found.drop(columns="replication").groupby(by, sort=False)
        print(markdown(title, groups.agg(lambda values: with_error(values.dropna()))))

    if "coverage" in args.only:
        cases = [{"design": d, "fit": fit, "n": 300} for fit in FITS for d in DESIGNS]
        cases += [{"design": "weak effects", "fit": fit, "n": 120} for fit in list(FITS)[:2]]
        show("95% intervals after BIC", coverage, cases, ["fit", "design", "n"])
    if "levels" in args.only:
        cases = [{"way": way, "noise": 0} for way in WAYS]
        cases += [{"way": way, "noise": 8} for way in WAYS[1:3]]
        show("False findings between levels", between_levels, cases, ["way", "noise"])
    if "kept" in args.only:
        cases = [{"design": d, "fit": fit} for fit in list(FITS)[:2] for d in list(DESIGNS)[1:]]
        show("Terms kept at 0.5", kept, cases, ["fit", "design", "way"])
    if "stability" in args.only:
        show("Mean stability", stable, [{"fit": fit} for fit in FITS], ["fit"])
    if "cost" in args.only:
        runner.quiet()
        print(markdown("200 subsamples of pbc, with three levels", stability_cost()))


if __name__ == "__main__":
    main()
