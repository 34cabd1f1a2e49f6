"""How often a 95% interval excludes the truth without a caution, on little or awkward data."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

import torchsurv_expectile as tse

from . import runner
from .paper.designs import seed_of
from .runner import Rows, markdown

# The cautions that name why an interval may fail. No other caution excuses a miss.
CAUSES = {"few_events_in_arm", "few_events_for_terms", "few_clusters", "stands_in_for_baseline"}
Draws = np.random.Generator
# A fit, then the limits of its intervals less the truth.
Found = tuple[tse.LinearFit, Any, Any]


def _table(x: np.ndarray, true: np.ndarray, left: np.ndarray, **columns: Any) -> pd.DataFrame:
    outcome = {"time": np.minimum(true, left), "event": true <= left}
    return pd.DataFrame(x).add_prefix("x").assign(**outcome, **columns)


def _slopes(fit: tse.LinearFit, truth: Any) -> Found:
    rows = fit.summary().query("term != '(intercept)'")
    rows = rows[rows.tau == rows.tau.iloc[0]][: len(truth)]
    return fit, rows.lower - truth, rows.upper - truth


def plain(
    draws: Draws,
    n: int,
    p: int = 5,
    *,
    covariate: str = "normal",
    weights: str = "",
    **options: Any,
) -> Found:
    """Normal errors. The paper's weights get long follow-up, and the other fits short."""
    x, coef = draws.normal(size=(n, p)), np.zeros(p)
    coef[: 2 * (p < 10)] = 0.4
    if covariate != "normal":
        x[:, 0] = np.exp(x[:, 0]) / 2 if covariate == "skewed" else x[:, 0] > 1.2
    true, left = np.exp(x @ coef + draws.normal(size=n)), draws.exponential(1.4, n)
    if options.get("censoring") == "ipcw":
        left = np.exp(draws.normal(0, 3, n))
    rows = _table(x, true, left)
    if weights:
        one_large = np.where(np.arange(n) == 0, 1000.5, 1)
        rows["w"] = one_large if weights == "one" else np.exp(draws.normal(size=n))
        options["case_weights"] = "w"
    return _slopes(tse.analyze(rows, **options), coef if covariate == "normal" else coef[:1])


def arms(
    draws: Draws, sizes: tuple[int, int], *, rate: float = 0.5, others: int = 0, of: str = "mean"
) -> Found:
    """Exponential times, at the rate 0.5 in the first arm. The mean is up to time 2."""
    arm = np.repeat([0, 1], sizes)
    x = np.column_stack([arm, draws.normal(size=(len(arm), others))])
    true = draws.exponential(1 / np.where(arm, rate, 0.5))
    rows = _table(x, true, draws.uniform(1, 6, len(arm)))
    fit = tse.analyze(rows, treatment="x0", treatment_horizon=2)
    rates = np.array([0.5, rate])
    if of == "survival":
        return _difference(fit, "survival", np.diff(np.exp(-2 * rates))[0])
    return _difference(fit, "means", np.diff(-np.expm1(-2 * rates) / rates)[0])


def _difference(fit: Any, name: str, truth: float) -> Found:
    """As the summary prints it."""
    columns = fit._result.record.treatment[name]  # noqa: SLF001
    lower, upper = (np.array(columns[f"difference_{end}"][1:], float) for end in ("lower", "upper"))
    return fit, lower - truth, upper - truth


def clusters(draws: Draws, count: int, treated: int, *, of: str = "slope", size: int = 0) -> Found:
    """The treatment has no effect. A quarter of the variance of log times is between clusters."""
    sizes = np.full(count, size) if size else 2 + draws.geometric(0.08, count)
    site = np.repeat(np.arange(count), sizes)
    x = np.column_stack([site < treated, draws.normal(size=len(site))])
    shared = draws.normal(0, 0.5, count)[site]
    true = np.exp(0.3 * x[:, 1] + shared + draws.normal(0, 0.85, len(site)))
    rows = _table(x, true, draws.uniform(1, 6, len(site)), site=site)
    if of == "slope":
        return _slopes(tse.analyze(rows, cluster="site"), [0])
    fit = tse.analyze(rows, cluster="site", treatment="x0", treatment_horizon=2)
    return _difference(fit, "means", 0)


def _bathtub(draws: Draws, n: int) -> np.ndarray:
    return np.where(draws.random(n) < 0.3, draws.exponential(0.1, n), 2 * draws.weibull(3, n))


def changing(draws: Draws, n: int, *, kind: str = "switch", times: str = "bathtub") -> Found:
    """A covariate with no effect, which switches on at a random time or drifts with time."""
    true = {
        "bathtub": _bathtub(draws, n),
        "two waves": np.exp(draws.choice([-1.2, 0.8], n) + draws.normal(0, 0.25, n)),
        "Weibull": 2 * draws.weibull(1.5, n),
    }[times]
    left, rows = draws.uniform(1, 5, n), []
    for subject, end in enumerate(np.minimum(true, left)):
        cuts = draws.exponential(1, 1) if kind == "switch" else np.arange(0.5, 5, 0.5)
        edges = [0, *cuts[cuts < end], end]
        for k, (start, stop) in enumerate(pairwise(edges)):
            value = k if kind == "switch" else start + draws.normal(0, 0.5)
            rows.append((subject, start, stop, stop == true[subject], value))
    table = pd.DataFrame(rows, columns=["id", "start", "time", "event", "x0"])
    return _slopes(tse.analyze(table, id="id", entry="start"), [0])


def with_effects(draws: Draws, n: int) -> Found:
    """Weibull times, which a fixed covariate lengthens and a switch at a random time shortens."""
    x, switch = draws.integers(0, 2, n), draws.exponential(1.5, n)
    unchanged = 2 * np.exp(0.5 * x) * draws.weibull(1.5, n)
    later = (unchanged**1.5 - switch**1.5).clip(0) * np.exp(-0.6 * 1.5)
    true = np.where(unchanged > switch, (switch**1.5 + later) ** (1 / 1.5), unchanged)
    whole = _table(x[:, None], true, draws.uniform(1, 6, n), id=np.arange(n), start=0.0, x1=0)
    first = whole.assign(time=whole.time.clip(upper=switch), event=whole.event & (true < switch))
    table = pd.concat([first, whole.assign(start=switch, x1=1)[whole.time > switch]])
    return _slopes(tse.analyze(table, id="id", entry="start"), [0.5, -0.6])


def visits(draws: Draws, n: int, gaps: tuple[float, float]) -> Found:
    """Two arms with the same times, which are seen at different intervals."""
    arm, true = np.arange(n) % 2, _bathtub(draws, n)
    gap = np.take(gaps, arm)
    last = np.floor(draws.uniform(1, 5, n) / gap) * gap
    lower = np.minimum(np.floor(true / gap) * gap, last)
    rows = pd.DataFrame({"x0": arm, "lo": lower, "hi": np.where(true < last, lower + gap, np.nan)})
    return _slopes(tse.analyze(rows, time="lo", upper="hi"), [0])


def levels(draws: Draws, n: int) -> Found:
    x = draws.normal(size=(n, 3))
    true = np.exp(0.4 * x[:, 0] + draws.normal(size=n))
    fit = tse.analyze(_table(x, true, draws.exponential(3, n)), tau=[0.2, 0.8])
    return fit, fit.compare_levels().lower, fit.compare_levels().upper


IPCW = {"censoring": "ipcw"}
DESIGNS: dict[str, Callable[[Draws], Found]] = {
    "weights, 60 rows": partial(plain, n=60, **IPCW),
    "weights, 120 rows": partial(plain, n=120, **IPCW),
    "parametric, 60 rows": partial(plain, n=60),
    "parametric, 120 rows": partial(plain, n=120),
    "40 rows, 20 covariates": partial(plain, n=40, p=20),
    "200 rows, one weight of 1000.5": partial(plain, n=200, weights="one"),
    "200 rows, log-normal weights": partial(plain, n=200, weights="all"),
    "5 of 30 clusters treated": partial(clusters, count=30, treated=5),
    "the same, RMST": partial(clusters, count=30, treated=5, of="mean"),
    "RMST, arms of 15 and 15": partial(arms, sizes=(15, 15)),
    "RMST, arms of 300 and 20": partial(arms, sizes=(300, 20)),
    "the same, about 3 events": partial(arms, sizes=(300, 20), rate=0.05),
    "a switch, 100 subjects": partial(changing, n=100),
    "a switch, 200 subjects": partial(changing, n=200),
    "a drift, 150 subjects": partial(changing, n=150, kind="drift"),
    "visits every 0.25 and 1": partial(visits, n=120, gaps=(0.25, 1)),
    "a switch with an effect, 60 subjects": partial(with_effects, n=60),
    # The method's constants were set on the designs above, and on the sound switch with an effect.
    "weights, 40 rows, 2 covariates": partial(plain, n=40, p=2, **IPCW),
    "weights, 100 rows, a skewed covariate": partial(plain, n=100, covariate="skewed", **IPCW),
    "weights, 150 rows, log-normal weights": partial(plain, n=150, weights="all", **IPCW),
    "parametric, 30 rows, 2 covariates": partial(plain, n=30, p=2),
    "parametric, 100 rows, 12 covariates": partial(plain, n=100, p=12),
    "parametric, 150 rows, a rare flag": partial(plain, n=150, covariate="rare"),
    "differences between levels, 80 rows": partial(levels, n=80),
    "6 of 12 clusters treated": partial(clusters, count=12, treated=6),
    "8 of 120 clusters treated": partial(clusters, count=120, treated=8, size=6),
    "RMST, 8 of 16 clusters treated": partial(clusters, count=16, treated=8, of="mean"),
    "RMST, arms of 25, 4 covariates": partial(arms, sizes=(25, 25), others=4),
    "RMST, arms of 100 and 40, about 10 events": partial(arms, sizes=(100, 40), rate=0.09),
    "survival, arms of 20 and 20": partial(arms, sizes=(20, 20), rate=0.25, of="survival"),
    "a switch, two waves of events": partial(changing, n=150, times="two waves"),
    "a drift, two waves of events": partial(changing, n=100, kind="drift", times="two waves"),
    "visits every 0.5 and 1, 300 subjects": partial(visits, n=300, gaps=(0.5, 1)),
    "sound: weights, 300 rows": partial(plain, n=300, **IPCW),
    "sound: parametric, 200 rows": partial(plain, n=200),
    "sound: 30 of 60 clusters treated": partial(clusters, count=60, treated=30, size=6),
    "sound: RMST, arms of 100": partial(arms, sizes=(100, 100), others=2),
    "sound: a switch with an effect": partial(with_effects, n=200),
    "sound: a switch, Weibull times": partial(changing, n=200, times="Weibull"),
}


def one_sample(design: str, replication: int) -> Rows:
    fit, lower, upper = DESIGNS[design](np.random.default_rng(seed_of("few", design, replication)))
    lower, upper = np.asarray(lower, float), np.asarray(upper, float)
    misses = float(((lower > 0) | (upper < 0)).mean())
    is_cautioned = any(getattr(note, "code", None) in CAUSES for note in fit.notes)
    return [
        {
            "withheld": float(np.isnan(lower).mean()),
            "misses": misses,
            "cautioned": is_cautioned,
            "misses without a caution": misses * (not is_cautioned),
        }
    ]


def main() -> None:
    parser = runner.parser(__doc__, "small_samples")
    parser.add_argument("--designs", nargs="+", type=int, default=range(len(DESIGNS)))
    parser.add_argument("--samples", type=int, default=500)
    args = parser.parse_args()
    names = [list(DESIGNS)[k] for k in args.designs]
    samples = range(1 if args.quick else args.samples)
    jobs = [{"design": name, "replication": k} for name in names for k in samples]
    found = runner.run(one_sample, jobs, args).drop(columns="replication")
    means = found.groupby("design", sort=False).mean()
    print(markdown("Shares of 95% intervals", means.map("{:.1%}".format)))


if __name__ == "__main__":
    main()
