"""The little or awkward cohorts of ``small_samples``, each with its truth.

A design's covariates are the columns x0, x1 and so on. If it has no effect of its own, it gets one
``with_effect``, so that its power can be measured too.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

Draws = np.random.Generator


class Cohort(NamedTuple):
    table: pd.DataFrame
    options: dict[str, Any]
    """For ``analyze``."""
    truth: Any
    """Of the first few estimates. With an added effect, it tells only which of them are not 0."""
    estimand: str = "slopes"
    """Or "levels", or a difference between arms in their "means" or their "survival"."""


def _table(x: np.ndarray, true: np.ndarray, left: np.ndarray, **columns: Any) -> pd.DataFrame:
    outcome = {"time": np.minimum(true, left), "event": true <= left}
    return pd.DataFrame(x).add_prefix("x").assign(**outcome, **columns)


def plain(
    draws: Draws,
    with_effect: bool,
    n: int,
    p: int = 5,
    *,
    covariate: str = "normal",
    weights: str = "",
    effect: float = 0.4,
    follow_up: float = 1.4,
    **options: Any,
) -> Cohort:
    """Normal errors. The paper's weights get long follow-up, and the other fits short.

    By default about half of the rows are censored.
    """
    x, coef = draws.normal(size=(n, p)), np.zeros(p)
    coef[:2] = effect
    if covariate != "normal":
        x[:, 0] = np.exp(x[:, 0]) / 2 if covariate == "skewed" else x[:, 0] > 1.2
    true, left = np.exp(x @ coef + draws.normal(size=n)), draws.exponential(follow_up, n)
    if options.get("censoring") == "ipcw":
        left = np.exp(draws.normal(0, 3, n))
    rows = _table(x, true, left)
    if weights:
        one_large = np.where(np.arange(n) == 0, 1000.5, 1)
        rows["w"] = one_large if weights == "one" else np.exp(draws.normal(size=n))
        options["case_weights"] = "w"
    return Cohort(rows, options, coef if covariate == "normal" else coef[:1])


_SLOPES = np.array([0.7, -0.5, 0.2, 0, 0, 0])


@cache
def _restricted_slopes(horizon: float) -> np.ndarray:
    """Those of log min(T, horizon): by Stein's lemma, the slopes times P(T < horizon)."""
    return _SLOPES * stats.norm.cdf(np.log(horizon), 1, np.sqrt(_SLOPES @ _SLOPES + 0.6**2))


def to_a_horizon(
    draws: Draws, with_effect: bool, n: int, horizon: float, end: float, **options: Any
) -> Cohort:
    """Three of six covariates matter, and censoring is uniform up to ``end``."""
    x = draws.normal(size=(n, len(_SLOPES)))
    true = np.exp(1 + x @ _SLOPES + draws.normal(0, 0.6, n))
    rows = _table(x, true, draws.uniform(0, end, n))
    return Cohort(rows, options | {"horizon": horizon}, _restricted_slopes(horizon))


def arms(
    draws: Draws,
    with_effect: bool,
    sizes: tuple[int, int],
    *,
    rate: float = 0.5,
    others: int = 0,
    of: str = "means",
) -> Cohort:
    """Exponential times, at the rate 0.5 in the first arm. The mean is up to time 2."""
    rates = np.array([0.5, 0.25 if with_effect else rate])
    arm = np.repeat([0, 1], sizes)
    x = np.column_stack([arm, draws.normal(size=(len(arm), others))])
    rows = _table(x, draws.exponential(1 / rates[arm]), draws.uniform(1, 6, len(arm)))
    truth = np.exp(-2 * rates) if of == "survival" else -np.expm1(-2 * rates) / rates
    return Cohort(rows, {"treatment": "x0", "treatment_horizon": 2}, np.diff(truth), of)


def clusters(
    draws: Draws, with_effect: bool, count: int, treated: int, *, of: str = "slopes", size: int = 0
) -> Cohort:
    """Whole clusters are treated. A quarter of the variance of log times is between clusters."""
    sizes = np.full(count, size) if size else 2 + draws.geometric(0.08, count)
    site = np.repeat(np.arange(count), sizes)
    x = np.column_stack([site < treated, draws.normal(size=len(site))])
    shared, coef = draws.normal(0, 0.5, count)[site], [0.6 * with_effect, 0.3]
    true = np.exp(x @ coef + shared + draws.normal(0, 0.85, len(site)))
    rows = _table(x, true, draws.uniform(1, 6, len(site)), site=site)
    options = {} if of == "slopes" else {"treatment": "x0", "treatment_horizon": 2}
    return Cohort(rows, options | {"cluster": "site"}, coef[:1], of)


def _bathtub(draws: Draws, n: int) -> np.ndarray:
    return np.where(draws.random(n) < 0.3, draws.exponential(0.1, n), 2 * draws.weibull(3, n))


def changing(
    draws: Draws, with_effect: bool, n: int, *, kind: str = "switch", times: str = "bathtub"
) -> Cohort:
    """A covariate that switches on at a random time or drifts with time.

    With an effect, each unit of it makes time pass faster.
    """
    unchanged = {
        "bathtub": _bathtub(draws, n),
        "two waves": np.exp(draws.choice([-1.2, 0.8], n) + draws.normal(0, 0.25, n)),
        "Weibull": 2 * draws.weibull(1.5, n),
    }[times]
    slope = with_effect * (-0.4 if kind == "switch" else -0.15)
    rows = []
    for subject, (remaining, end) in enumerate(zip(unchanged, draws.uniform(1, 5, n), strict=True)):
        cuts = draws.exponential(1, 1) if kind == "switch" else np.arange(0.5, 5, 0.5)
        start = 0.0
        for k, stop in enumerate([*cuts[cuts < end], end]):
            value = k if kind == "switch" else start + draws.normal(0, 0.5)
            death = start + remaining * np.exp(slope * value)
            rows.append((subject, start, min(stop, death), death <= stop, value))
            if death <= stop:
                break
            start, remaining = stop, remaining - (stop - start) * np.exp(-slope * value)
    table = pd.DataFrame(rows, columns=["id", "start", "time", "event", "x0"])
    return Cohort(table, {"id": "id", "entry": "start"}, [slope])


def _with_switch(whole: pd.DataFrame, switch: np.ndarray, column: str) -> pd.DataFrame:
    """Each subject's row, cut in two where ``column`` turns from 0 to 1."""
    whole = whole.assign(id=np.arange(len(whole)), start=0.0, **{column: 0})
    has_switched = whole.time > switch
    first = whole.assign(time=whole.time.clip(upper=switch), event=whole.event & ~has_switched)
    return pd.concat([first, whole.assign(start=switch, **{column: 1})[has_switched]])


def with_effects(draws: Draws, with_effect: bool, n: int) -> Cohort:
    """Weibull times, which a fixed covariate lengthens and a switch at a random time shortens."""
    x, switch = draws.integers(0, 2, n), draws.exponential(1.5, n)
    unchanged = 2 * np.exp(0.5 * x) * draws.weibull(1.5, n)
    later = (unchanged**1.5 - switch**1.5).clip(0) * np.exp(-0.6 * 1.5)
    true = np.where(unchanged > switch, (switch**1.5 + later) ** (1 / 1.5), unchanged)
    table = _with_switch(_table(x[:, None], true, draws.uniform(1, 6, n)), switch, "x1")
    return Cohort(table, {"id": "id", "entry": "start"}, [0.5, -0.6])


def transplant(draws: Draws, with_effect: bool, n: int) -> Cohort:
    """Like the Stanford heart data: very varied times, a small group, and an early switch."""
    x = np.column_stack([draws.normal(size=n), draws.random(n) < 0.16])
    true = np.exp(4.7 + x @ [-0.4, 1.2] + 1.2 * draws.logistic(size=n))
    table = _with_switch(
        _table(x, true, draws.uniform(30, 1800, n)), draws.exponential(50, n), "x2"
    )
    return Cohort(table, {"id": "id", "entry": "start"}, [-0.4, 1.2, 0])


def visits(draws: Draws, with_effect: bool, n: int, gaps: tuple[float, float]) -> Cohort:
    """Two arms that are seen at different intervals."""
    arm, slope = np.arange(n) % 2, 0.3 * with_effect
    true, gap = _bathtub(draws, n) * np.exp(slope * arm), np.take(gaps, arm)
    last = np.floor(draws.uniform(1, 5, n) / gap) * gap
    lower = np.minimum(np.floor(true / gap) * gap, last)
    rows = pd.DataFrame({"x0": arm, "lo": lower, "hi": np.where(true < last, lower + gap, np.nan)})
    return Cohort(rows, {"time": "lo", "upper": "hi"}, [slope])


def levels(draws: Draws, with_effect: bool, n: int) -> Cohort:
    """The effect is on the scale, which makes the levels differ."""
    x, log_scale = draws.normal(size=(n, 3)), np.array([0.4 * with_effect, 0, 0])
    true = np.exp(0.4 * x[:, 0] + np.exp(x @ log_scale) * draws.normal(size=n))
    return Cohort(
        _table(x, true, draws.exponential(3, n)), {"tau": [0.2, 0.8]}, log_scale, "levels"
    )


def factor(
    draws: Draws,
    with_effect: bool,
    n: int,
    rare: dict[int, int],
    count: int = 8,
    times: str = "log-normal",
    **options: Any,
) -> Cohort:
    """The category ``site`` has ``count`` levels, of which the ``rare`` ones have so many rows.

    Level 0 is the reference. The effect is sized for a power of about 90%.
    """
    common = [level for level in range(count) if level not in rare]
    site = draws.choice(common, n)
    site[: sum(rare.values())] = np.repeat(list(rare), list(rare.values()))
    means = np.zeros(count)
    means[common] = np.linspace(-1, 1, len(common))
    means *= with_effect * 5.3 / n**0.5 / means[common].std()
    x = draws.normal(size=(n, 1))
    unchanged = draws.exponential(size=n) if times == "exponential" else draws.lognormal(size=n)
    true = np.exp(0.3 * x[:, 0] + means[site]) * unchanged
    left = np.exp(draws.normal(1, 3, n)) if "censoring" in options else draws.exponential(3.5, n)
    rows = _table(x, true, left, site=[f"s{level}" for level in site])
    return Cohort(rows, options, [0.3])


def clustered_factor(draws: Draws, with_effect: bool, count: int, levels: int) -> Cohort:
    """Clusters of 15, each of which has one level of ``site``."""
    family = np.repeat(np.arange(count), 15)
    site, x = family % levels, draws.normal(size=(len(family), 1))
    shared = draws.normal(0, 0.5, count)[family] + with_effect * np.linspace(0, 1.2, levels)[site]
    true = np.exp(0.3 * x[:, 0] + shared + draws.normal(0, 0.85, len(family)))
    columns = {"site": [f"s{level}" for level in site], "family": family}
    return Cohort(
        _table(x, true, draws.uniform(1, 9, len(site)), **columns), {"cluster": "family"}, [0.3]
    )


Designs = dict[str, Callable[[Draws, bool], Cohort]]
IPCW = {"censoring": "ipcw"}
INTERVALS: Designs = {
    "weights, 40 rows, 2 covariates": partial(plain, n=40, p=2, **IPCW),
    "weights, 60 rows": partial(plain, n=60, **IPCW),
    "weights, 120 rows": partial(plain, n=120, **IPCW),
    "weights, 300 rows": partial(plain, n=300, **IPCW),
    "weights, 100 rows, a skewed covariate": partial(plain, n=100, covariate="skewed", **IPCW),
    "weights, 150 rows, log-normal case weights": partial(plain, n=150, weights="all", **IPCW),
    "30 rows, 2 covariates": partial(plain, n=30, p=2),
    "60 rows": partial(plain, n=60),
    "120 rows": partial(plain, n=120),
    "200 rows": partial(plain, n=200),
    "150 rows, a rare flag": partial(plain, n=150, covariate="rare"),
    "200 rows, one case weight of 1000.5": partial(plain, n=200, weights="one"),
    "200 rows, log-normal case weights": partial(plain, n=200, weights="all"),
    "differences between levels, 80 rows": partial(levels, n=80),
    "0.1 terms for each event": partial(plain, n=200, p=10),
    "0.25 terms for each event": partial(plain, n=200, p=26),
    "0.4 terms for each event": partial(plain, n=200, p=42),
    "0.4 terms for each event, 15% censored": partial(plain, n=120, p=40, follow_up=10),
    "0.4 terms for each event, 80% censored": partial(plain, n=500, p=40, follow_up=0.33),
    "0.7 terms for each event": partial(plain, n=200, p=72),
    "0.9 terms for each event": partial(plain, n=200, p=92),
    "weights, 0.1 terms for each event": partial(plain, n=200, p=10, **IPCW),
    "weights, 0.4 terms for each event": partial(plain, n=200, p=40, **IPCW),
    "weights, 0.7 terms for each event": partial(plain, n=200, p=70, **IPCW),
    "a horizon, 1,000 rows, 21 events": partial(to_a_horizon, n=1_000, horizon=0.368, end=0.8),
    "a horizon, 4,000 rows, 84 events": partial(to_a_horizon, n=4_000, horizon=0.368, end=0.8),
    "a horizon, 300 rows, 45 events": partial(to_a_horizon, n=300, horizon=1.0, end=3),
    "a horizon, 80 rows, 35 events": partial(to_a_horizon, n=80, horizon=3.0, end=8),
    "weights, a horizon, 300 rows": partial(to_a_horizon, n=300, horizon=1.0, end=3, **IPCW),
    "5 of 30 clusters treated": partial(clusters, count=30, treated=5),
    "6 of 12 clusters treated": partial(clusters, count=12, treated=6),
    "8 of 120 clusters treated": partial(clusters, count=120, treated=8, size=6),
    "30 of 60 clusters treated": partial(clusters, count=60, treated=30, size=6),
    "RMST, 5 of 30 clusters treated": partial(clusters, count=30, treated=5, of="means"),
    "RMST, 8 of 16 clusters treated": partial(clusters, count=16, treated=8, of="means"),
    "RMST, arms of 15 and 15": partial(arms, sizes=(15, 15)),
    "RMST, arms of 300 and 20": partial(arms, sizes=(300, 20)),
    "RMST, arms of 300 and 20, about 3 events": partial(arms, sizes=(300, 20), rate=0.05),
    "RMST, arms of 25, 4 covariates": partial(arms, sizes=(25, 25), others=4),
    "RMST, arms of 100 and 40, about 10 events": partial(arms, sizes=(100, 40), rate=0.09),
    "RMST, arms of 100": partial(arms, sizes=(100, 100), others=2),
    "survival, arms of 20 and 20": partial(arms, sizes=(20, 20), rate=0.25, of="survival"),
    "a transplant, 100 subjects": partial(transplant, n=100),
    "a switch with an effect, 60 subjects": partial(with_effects, n=60),
    "a switch with an effect, 200 subjects": partial(with_effects, n=200),
    "a switch, Weibull times": partial(changing, n=200, times="Weibull"),
    "a switch, bathtub times, 100 subjects": partial(changing, n=100),
    "a switch, bathtub times, 200 subjects": partial(changing, n=200),
    "a switch, two waves of events": partial(changing, n=150, times="two waves"),
    "a drift, bathtub times": partial(changing, n=150, kind="drift"),
    "a drift, two waves of events": partial(changing, n=100, kind="drift", times="two waves"),
    "visits every 0.25 and 1, 120 subjects": partial(visits, n=120, gaps=(0.25, 1)),
    "visits every 0.5 and 1, 300 subjects": partial(visits, n=300, gaps=(0.5, 1)),
}
FACTORS: Designs = {
    "8 levels, one with 8 of 1,500 rows": partial(factor, n=1_500, rare={7: 8}),
    "8 levels, one with 4 of 1,500 rows": partial(factor, n=1_500, rare={7: 4}),
    "8 levels, the reference with 8 rows": partial(factor, n=1_500, rare={0: 8}),
    "8 levels, the reference with 4 rows": partial(factor, n=1_500, rare={0: 4}),
    "8 levels, three with 10 of 600 rows": partial(factor, n=600, rare={5: 10, 6: 10, 7: 10}),
    "3 levels, one with 10 of 300 rows": partial(factor, n=300, rare={2: 10}, count=3),
    "weights, 8 levels, one with 10 rows": partial(factor, n=1_500, rare={7: 10}, **IPCW),
    "weights, 8 levels, a reference of 10": partial(factor, n=1_500, rare={0: 10}, **IPCW),
    "8 even levels, exponential times": partial(factor, n=1_500, rare={}, times="exponential"),
    "the same, one with 8 rows": partial(factor, n=1_500, rare={7: 8}, times="exponential"),
    "5 even levels, 100 rows": partial(factor, n=100, rare={}, count=5),
    "3 levels in 12 clusters": partial(clustered_factor, count=12, levels=3),
    "5 levels in 30 clusters": partial(clustered_factor, count=30, levels=5),
}
_NOISE = partial(plain, effect=0, lam="bic")
NOISE: Designs = {
    **{f"{p / 100:g} terms for each event": partial(_NOISE, n=190, p=p) for p in (10, 25, 45, 70)},
    "0.9 terms for each event": partial(_NOISE, n=190, p=90),
    "1.5 terms for each event": partial(_NOISE, n=95, p=75),
    "120 × 60, 15% censored": partial(_NOISE, n=120, p=60, follow_up=9),
    "420 × 200, 15% censored": partial(_NOISE, n=420, p=200, follow_up=9),
    "500 × 45, 80% censored": partial(_NOISE, n=500, p=45, follow_up=0.35),
    "a formula, 45 terms": partial(
        _NOISE, n=190, p=45, formula="+".join(f"x{j}" for j in range(45))
    ),
    "a horizon, 45 terms": partial(_NOISE, n=190, p=45, horizon="auto"),
    "an early horizon, 20 terms": partial(_NOISE, n=600, p=20, horizon=0.25),
    "two shared levels, 45 terms": partial(
        _NOISE, n=190, p=45, tau=[0.5, 0.8], share_selection=True
    ),
    **{
        f"weights, {p / 100:g} terms for each event": partial(_NOISE, n=200, p=p, **IPCW)
        for p in (10, 25, 45, 70, 90, 150)
    },
    "imputation, 45 terms": partial(_NOISE, n=190, p=45, censoring="impute", stderr=None),
}
