"""A network that selects its inputs, beside dense networks, LassoNet and lasso Cox models.

It needs SurvSet, lassonet, and R with glmnet. The recipe was tuned on other designs and cohorts.
The peers get the same rows, and the package's own rule chooses along their paths.
"""

import time as clock
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchsurv_expectile as tse

from . import runner, survset
from .networks import fit_network
from .paper.designs import seed_of
from .runner import Rows, markdown

COHORTS = ["actg", "cost", "dataDIVAT3", "Framingham", "grace", "rhc", "TRACE", "whas500"]
# The rows, the inputs, the neighbours' correlation, the share that is censored, and the signal.
DESIGNS: dict[str, tuple[int, int, float, float, Callable[..., Any]]] = {
    "additive": (
        1_500,
        100,
        0.6,
        0.3,
        lambda a, b, c, d, e, f, g, h: (
            0.5 * a - 0.4 * b + 0.7 * abs(c) + 0.8 * (d > 0) + 0.6 * np.cos(1.5 * e)
            + 0.6 * np.maximum(f, 0) + 0.5 * np.sin(g) - 0.3 * h
        ),
    ),
    "interactions": (
        3_000,
        1_000,
        0.4,
        0.6,
        lambda a, b, c, d, e, f, g: (
            0.5 * a + 0.6 * b * np.tanh(2 * c) + 0.8 * np.maximum(d, e) - 0.4 * f * (1 + g)
        ),
    ),
    "rare events": (
        4_000,
        300,
        0.5,
        0.85,
        lambda a, b, c, d, e: 0.6 * a - 0.7 * np.hypot(b, c) + 0.8 * np.tanh(d) + 0.4 * e * (a < 0),
    ),
}  # fmt: skip
OPTIONS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "augmented": {"censoring": "aipcw"},
    "parametric": {"censoring": "model"},
}
PEERS = ("LassoNet", "lasso Cox")
_MOST_ROWS, _NOISE = 4_000, 100

Data = list[np.ndarray]


def simulated(design: str, seed: int) -> tuple[Data, Data, np.ndarray]:
    """The fitted rows, 3,000 more to test on, and the true inputs."""
    rows, width, correlation, censored, signal = DESIGNS[design]
    draws = np.random.default_rng(seed_of("sparse", design, seed))
    x = draws.normal(size=(rows + 3_000, width))
    for j in range(1, width):
        x[:, j] = correlation * x[:, j - 1] + (1 - correlation**2) ** 0.5 * x[:, j]
    true = draws.choice(width, signal.__code__.co_argcount, replace=False)
    time = np.exp(signal(*x[:, true].T) + 0.7 * draws.normal(size=len(x)))
    left = draws.uniform(size=len(x))
    left *= np.quantile(time / left, 1 - censored)
    data = [x, time <= left, np.minimum(time, left)]
    return [part[:rows] for part in data], [part[rows:] for part in data], true


def public(cohort: str, seed: int, noise: int) -> tuple[Data, Data, np.ndarray]:
    """The seed is also the fold to test on. The added columns are shuffled copies of real ones."""
    x, event, time, fold = (part[:_MOST_ROWS] for part in survset.load(cohort))
    draws, width = np.random.default_rng(seed_of("sparse", cohort, seed)), x.shape[1]
    x = np.column_stack([x, *(draws.permutation(x[:, j % width]) for j in range(noise))])
    data, is_test = [x, event, time], fold == seed % 5
    return [part[~is_test] for part in data], [part[is_test] for part in data], np.arange(width)


def _partial_loss(log_risk: np.ndarray, event: np.ndarray, time: np.ndarray) -> float:
    """Cox's negative log partial likelihood, at the best positive multiple of the log risks."""
    order = np.argsort(-time)
    last_tied = np.searchsorted(-time[order], -time[order], side="right") - 1
    scores = np.geomspace(0.02, 20, 60)[:, None] * log_risk[order]
    at_risk = np.logaddexp.accumulate(scores, axis=1)[:, last_tied]
    return float((at_risk - scores)[:, event[order]].sum(1).min())


def peer(name: str, training: Data, validation: Data, x: np.ndarray, seed: int) -> tuple[Any, ...]:
    """Minus the log risks of x, the inputs that are used, and the seconds that the path took."""
    from torchsurv_expectile.nn._input_path import best_point

    mean, deviation = training[0].mean(0), training[0].std(0).clip(1e-9)
    inputs = [(rows - mean) / deviation for rows in (training[0], validation[0], x)]
    if name == "lasso Cox":
        coef, seconds = survset.cox_path([inputs[0], *training[1:]])
        path = [(slopes != 0, [rows @ slopes for rows in inputs]) for slopes in coef]
    else:
        from lassonet import LassoNetCoxRegressor

        model = LassoNetCoxRegressor(
            tie_approximation="breslow", random_state=seed, torch_seed=seed, verbose=0
        )
        y, held_y = (np.column_stack([time, event]) for _, event, time in (training, validation))
        start = clock.perf_counter()
        points = model.path(inputs[0], y, X_val=inputs[1], y_val=held_y, return_state_dicts=True)
        seconds = clock.perf_counter() - start
        path = [
            (point.selected.numpy(), [model.load(point).predict(rows)[:, 0] for rows in inputs])
            for point in points
        ]
    scored: list[Any] = [
        {
            "inputs": int(is_used.sum()),
            "training": _partial_loss(risks[0], *training[1:]),
            "held_out": _partial_loss(risks[1], *validation[1:]),
            "result": (-risks[2], is_used.nonzero()[0], seconds),
        }
        for is_used, risks in path
    ]
    chosen: Any = best_point(scored, x.shape[1])
    return chosen["result"]


def one_fit(data: str, noise: int, method: str, inputs: str, seed: int) -> Rows:
    fitted, (x, *outcome), true = (
        simulated(data, seed) if data in DESIGNS else public(data, seed, noise)
    )
    if inputs == "true":
        fitted[0], x, true = fitted[0][:, true], x[:, true], np.arange(len(true))
    is_held = np.random.default_rng(seed).permutation(len(fitted[0])) % 5 == 0
    training, validation = ([part[rows] for part in fitted] for rows in (~is_held, is_held))
    if method in PEERS:
        estimate, used, seconds = peer(method, training, validation, x, seed)
    else:
        options = OPTIONS[method] | {"lam": "auto" if inputs == "selected" else 0}
        fit_network(
            [part[:200] for part in training], None, 0, "cpu", 1, censoring="model"
        )  # imports
        start = clock.perf_counter()
        fit = fit_network(training, tuple(validation), seed, "cpu", 500, **options)
        seconds = clock.perf_counter() - start
        estimate, used = fit.predict_log_time(x), [int(name[1:]) for name in fit.selected]
    found = int(np.isin(used, true).sum())
    c = tse.metrics.concordance_index(torch.as_tensor(estimate), *outcome).item()
    return [
        {"C": c, "true kept": found / len(true), "false": len(used) - found, "seconds": seconds}
    ]


def no_signal(rows: int, width: int, seed: int) -> Rows:
    draws = np.random.default_rng(seed_of("no signal", rows, width, seed))
    time, left = np.exp(draws.normal(size=(2, rows)))
    training = draws.normal(size=(rows, width)), time <= left, np.minimum(time, left)
    return [{"empty": not fit_network(training, None, seed, "cpu", 1, lam="auto").selected}]


def main() -> None:
    parser = runner.parser(__doc__, "sparse_network")
    parser.add_argument("--methods", nargs="+", default=[*OPTIONS, *PEERS])
    parser.add_argument("--data", nargs="+", default=[*DESIGNS, *COHORTS])
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    jobs = []
    for data in ["additive"] if args.quick else args.data:
        added = 0 if data in DESIGNS else _NOISE
        for method in args.methods:
            ways = [(added, "selected")]
            if method in OPTIONS:
                ways += [(added, "true"), (added, "all")] + [(0, "selected")] * bool(added)
            for noise, inputs in ways:
                job = {"data": data, "noise": noise, "method": method, "inputs": inputs}
                jobs += [job | {"seed": seed} for seed in range(1 if args.quick else args.seeds)]
    found = runner.run(one_fit, jobs, args).drop(columns="seed")
    by_cohort = found[found.data.isin(COHORTS)]
    if len(by_cohort):
        table = by_cohort.pivot_table("C", ["method", "noise", "inputs"], "data", sort=False)
        print(markdown("C by cohort; Kaplan-Meier has 0.5", table.round(3)))
    found["data"] = found.data.where(~found.data.isin(COHORTS), "public cohorts")
    means: pd.DataFrame = found.groupby(["data", "method", "noise", "inputs"], sort=False).mean()
    print(markdown("Means", means.round({"C": 4, "true kept": 2, "false": 1, "seconds": 1})))
    sizes, seeds = [(300, 10), (1_000, 10), (1_000, 200)], range(1 if args.quick else 40)
    jobs = [{"rows": n, "width": p, "seed": seed} for n, p in sizes for seed in seeds]
    empty = runner.run(no_signal, jobs, args).groupby(["rows", "width"])[["empty"]].mean()
    print(markdown("With no signal, the share of samples that select nothing", empty))


if __name__ == "__main__":
    main()
