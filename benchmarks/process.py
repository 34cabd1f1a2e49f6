"""Effects across levels against a known truth: the bands, the two tests, and the tail's caution.

Each design has a flag z and a number u, with a pure time ratio for u. The truth is the fit to a
million uncensored rows. The peers need R with survival and quantreg.
"""

import argparse
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import torchsurv_expectile as tse

from . import runner
from .paper.designs import seed_of
from .runner import Rows, markdown
from .survset import from_r
from .timing import best_of

LEVELS, TAIL_LEVELS = [0.05, 0.25, 0.5, 0.75], [0.05, 0.2, 0.5, 0.8, 0.95]
HORIZON = 1.6
Draw = Callable[..., np.ndarray]


def _two_humps(e: np.ndarray) -> np.ndarray:
    return 0.6 * e + 0.7 * np.tanh(6 * (e + 0.3))


def _gumbel(e: np.ndarray) -> np.ndarray:
    return 0.8 * np.log(-stats.norm.logsf(e)) + 0.4


def _ratio(errors: Draw, z: Any, e: Any, slope: float = 0.3) -> np.ndarray:
    return slope * z + 0.6 * errors(e)


def _harm(z: Any, e: Any) -> np.ndarray:
    return 0.6 * np.where((z == 1) & (e < -1), -1 + 3 * (e + 1), e)


def _benefit(z: Any, e: Any, factor: float = 2.5) -> np.ndarray:
    return 0.6 * np.where((z == 1) & (e > 0), factor * e, e)


def _delay(z: Any, e: Any) -> np.ndarray:
    """The hazard of exponential times falls to 0.4 of itself after time 0.6."""
    time = -1.2 * stats.norm.logsf(e)
    return np.log(np.where((z == 1) & (time > 0.6), 0.6 + (time - 0.6) / 0.4, time))


def _until(end: float, z: Any, u: Any, draws: Any) -> np.ndarray:
    return draws.uniform(0.5, end, len(z))


def _dependent(z: Any, u: Any, draws: Any) -> np.ndarray:
    return draws.exponential(np.exp(1.4 - 0.9 * z - 0.3 * u))


class Design(NamedTuple):
    log_time: Draw
    """From z and normal errors."""
    censoring: Draw = partial(_until, 2)
    rows: int = 1_000
    together: int = 1
    """The rows in a cluster, which share z and half the variance of their errors."""
    options: dict[str, Any] = {}  # noqa: RUF012


_NORMAL, _NONE = partial(_ratio, np.asarray), partial(_ratio, np.asarray, slope=0)
DESIGNS = {
    "no effect, normal": Design(_NONE),
    "no effect, Weibull": Design(partial(_ratio, _gumbel, slope=0)),
    "no effect, two humps": Design(partial(_ratio, _two_humps, slope=0)),
    "no effect, dropout": Design(_NONE, _dependent),
    "no effect, 150 rows": Design(_NONE, rows=150),
    "ratio, normal": Design(_NORMAL),
    "ratio, Weibull": Design(partial(_ratio, _gumbel)),
    "ratio, two humps": Design(partial(_ratio, _two_humps)),
    "ratio, dropout": Design(_NORMAL, _dependent),
    "ratio, two humps and dropout": Design(partial(_ratio, _two_humps), _dependent),
    "ratio, 150 rows": Design(_NORMAL, rows=150),
    "ratio, 10,000 rows": Design(partial(_ratio, _two_humps), _dependent, rows=10_000),
    "ratio, 50 clusters": Design(_NORMAL, together=20),
    "ratio, log time": Design(partial(_ratio, _gumbel), options={"target": "log_time"}),
    "ratio, selected": Design(_NORMAL, options={"lam": "bic"}),
    "early harm": Design(_harm),
    "late benefit": Design(_benefit),
    "delayed benefit": Design(_delay),
}
PEERS = ["ratio, normal", "ratio, Weibull", "early harm", "late benefit", "delayed benefit"]
TAIL_DESIGNS = {
    "early harm": Design(_harm),
    "late benefit": Design(partial(_benefit, factor=2)),
    "early harm, long follow-up": Design(_harm, partial(_until, 20)),
    "late benefit, long follow-up": Design(partial(_benefit, factor=2), partial(_until, 50)),
    "ratio, long follow-up": Design(_NORMAL, partial(_until, 10)),
}


def drawn(design: Design, seed: int, slope: float = 0.3) -> pd.DataFrame:
    draws, size = np.random.default_rng(seed), design.together
    z, shared = draws.integers(0, 2, design.rows // size), draws.normal(size=design.rows // size)
    z, (u, own) = z.repeat(size), draws.normal(size=(2, design.rows))
    time = np.exp(slope * u + design.log_time(z, (own + shared.repeat(size)) / 2**0.5))
    censoring = design.censoring(z, u, draws)
    columns = {"z": z, "u": u, "event": time <= censoring, "time": np.minimum(time, censoring)}
    return pd.DataFrame(columns | ({"site": np.arange(len(z)) // size} if size > 1 else {}))


@cache
def truth(log_time: Draw, slope: float, horizon: float, target: str, tau: float) -> np.ndarray:
    """The slopes of z and u, by plain iterated least squares at Sobol's points."""
    flag, *normal = stats.qmc.Sobol(3, seed=0).random_base2(18).clip(1e-9).T
    z, (u, e) = (flag > 0.5).astype(float), stats.norm.ppf(normal)
    x, y = np.column_stack([z, u, np.ones_like(z)]), slope * u + log_time(z, e)
    y, coef = y.clip(max=np.log(horizon)), np.zeros(3)
    for _ in range(12):
        fitted = x @ coef
        rate = np.exp(fitted) if target == "time" else 1
        residual = np.exp(y) - rate if target == "time" else y - fitted
        side = np.abs(tau - (residual < 0))
        coef += np.linalg.solve((x.T * (side * rate)) @ x, (side * residual) @ x)
    return coef[:2]


def bands(design: str, replication: int) -> Rows:
    own = DESIGNS[design]
    options = {"censoring": "aipcw", "target": "time", "horizon": HORIZON} | own.options
    table = drawn(own, seed_of("process", design, replication))
    if "lam" in options:
        noise = np.random.default_rng(replication).normal(size=(len(table), 8))
        table = table.join(pd.DataFrame(noise).add_prefix("noise"))
    fit = tse.analyze(table, tau=LEVELS, cluster="site" if "site" in table else None, **options)
    summary, tests = fit.summary(), fit.test_levels().set_index("term")
    true = np.array([truth(own.log_time, 0.3, HORIZON, options["target"], t) for t in LEVELS])
    found = []
    for term, values in zip("zu", true.T, strict=True):
        rows = summary[summary.term == term]
        holds = (rows.band_lower <= values) & (values <= rows.band_upper)
        found.append({"term": term, "holds": bool(holds.all()), **tests.loc[term].to_dict()})
    return found


def peers(design: str, replication: int) -> Rows:
    table = drawn(DESIGNS[design], seed_of("process", design, replication))
    p_values = from_r("process.R", {name: table[name].to_numpy() for name in table})
    names = "Cox", "cox.zph", "crq, any level", "crq, unequal slopes"
    return [dict(zip(names, p_values.tolist(), strict=True))]


def tails(design: str, replication: int) -> Rows:
    own = TAIL_DESIGNS[design]
    table = drawn(own, seed_of("tails", design, replication), slope=0).drop(columns="u")
    fit = tse.analyze(table, tau=TAIL_LEVELS)
    is_on_tail = fit._result.record.tail["is_on_tail"]  # type: ignore[index]  # noqa: SLF001
    found = []
    for row, is_marked in zip(
        fit.summary().query("term == 'z'").itertuples(), is_on_tail, strict=True
    ):
        misses = (
            not row.lower <= truth(own.log_time, 0, np.inf, "log_time", row.tau)[0] <= row.upper
        )
        shares = {"share": row.tail_share, "cautioned": is_marked, "misses": misses}
        found.append(
            {"tau": row.tau, **shares, "misses without a caution": misses and not is_marked}
        )
    return found


def cost() -> str:
    cohort, levels = tse.simulate(1_000, 10), np.linspace(0.1, 0.9, 9).round(1).tolist()
    fit = partial(tse.fit_linear, cohort.x, cohort.event, cohort.time, censoring="aipcw", lam=0)
    calls = {
        "one": lambda: fit(target="time"),
        "nine": lambda: fit(tau=levels, target="time").test_levels(),
    }
    seconds, _ = best_of(5, 0.1, **calls)
    return f"\nNine levels with both tests cost {seconds['nine'] / seconds['one']:.1f} fits of one."


def _shares(values: Any) -> pd.DataFrame:
    return values.mean().map("{:.1%}".format)


def _run(work: Callable[..., Rows], names: Any, count: int, args: argparse.Namespace) -> Any:
    names = [name for name in names if any(word in name for word in args.designs)]
    jobs = [{"design": name, "replication": k} for name in names for k in range(count)]
    return runner.run(work, jobs, args).drop(columns="replication")


def main() -> None:
    parser = runner.parser(__doc__, "process")
    parts = ["bands", "tails", "peers", "cost"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--designs", nargs="+", default=[""], help="words in the designs' names")
    parser.add_argument("--samples", type=int, default=500, help="a fifth of it for the peers")
    args = parser.parse_args()
    count = 1 if args.quick else args.samples
    if "bands" in args.parts:
        found = _run(bands, DESIGNS, count, args)
        found = found.assign(
            any_level=found.p_any_level < 0.05, time_ratio=found.p_time_ratio < 0.05
        )
        groups = found.groupby(["design", "term"], sort=False)[["holds", "any_level", "time_ratio"]]
        print(markdown("Bands that hold, and tests that reject", _shares(groups)))
    if "tails" in args.parts:
        groups = _run(tails, TAIL_DESIGNS, count, args).groupby(["design", "tau"], sort=False)
        print(markdown("The parametric model without a horizon", _shares(groups)))
    if "peers" in args.parts:
        found = _run(peers, PEERS, (count + 4) // 5, args).set_index("design")
        print(markdown("The peers reject", _shares((found < 0.05).groupby("design", sort=False))))
    if "cost" in args.parts:
        runner.quiet()
        print(cost())


if __name__ == "__main__":
    main()
