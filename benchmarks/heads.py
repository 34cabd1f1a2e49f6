"""The head with and without cuts, against the Cox loss and a discrete-time head.

All have the same encoder, loop and tuning. The public cohorts need SurvSet.
"""

from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import torchsurv_expectile as tse

from . import runner, survset
from .head_peers import Cox, Data, DiscreteTime, Ours, tuned
from .runner import Rows, markdown

METHODS = {
    "cuts=8": partial(Ours, cuts=8),
    "no cuts": partial(Ours, cuts=0),
    "Cox loss": Cox,
    "discrete time": DiscreteTime,
}
# The settings of the cuts were chosen on fourteen other cohorts of SurvSet.
COHORTS = [
    "acath",
    "actg",
    "dataDIVAT3",
    "flchain",
    "GBSG2",
    "hdfail",
    "ova",
    "pbc",
    "rott2",
    "scania",
    "support2",
    "whas500",
]
DESIGNS = ("cured share", "crossing curves", "one shape")
_SEEDS, _FOLDS, _MOST_ROWS = 3, 3, 4_000


def true_survival(design: str, x: Tensor, times: Tensor) -> Tensor:
    """Shape (n, T). Each design has eight standard normal features, of which four are noise."""
    effect = (0.5 * x[:, 0] - 0.4 * x[:, 1] * x[:, 2].tanh())[:, None]
    if design == "cured share":
        cured = (1.5 * x[:, 3] + 0.5 * x[:, 0] - 0.3).sigmoid()[:, None]
        return cured + (1 - cured) * (-((times / effect.exp()) ** 1.5)).exp()
    if design == "crossing curves":  # one group has a high early risk, and then a low one
        early, late = (1.2 * x[:, 3:4].tanh()).exp(), (-1.2 * x[:, 3:4].tanh()).exp()
        hazard = early * times.clamp_max(1) + late * (times - 1).clamp_min(0)
        return (-0.35 * (-effect).exp() * hazard).exp()
    return ((effect + 0.5 * x[:, 3:4] + 0.7 - times.log()) / 0.5).sigmoid()


def simulated(design: str, rows: int, seed: int) -> Data:
    """Dropout has a mean of 12, and the study ends at 6."""
    draws = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, 8, dtype=torch.float64, generator=draws)
    level, dropout = torch.rand(2, rows, 1, dtype=torch.float64, generator=draws)
    low, high = torch.zeros_like(level), torch.full_like(level, 7.0)
    for _ in range(40):
        middle = (low + high) / 2
        is_alive = true_survival(design, x, middle) > level
        low, high = middle.where(is_alive, low), high.where(is_alive, middle)
    true, censoring = high[:, 0], (-12 * dropout[:, 0].log()).clamp_max(6)
    return Data(x, true <= censoring, true.minimum(censoring))


def _scores(estimate: Tensor, survival: Tensor, test: Data, times: Tensor) -> dict[str, float]:
    brier = tse.metrics.brier_score(survival.clamp(0, 1), *test[1:], times).mean().item()
    return {"C": tse.metrics.concordance_index(estimate, *test[1:]).item(), "IBS": brier}


def designs(design: str, method: str, seed: int, rows: int) -> Rows:
    test, times = simulated(design, 20_000, 1_000 + seed), torch.linspace(0.1, 5.5, 28).double()
    if method == "truth":
        survival = true_survival(design, test.x, times)
        return [_scores(survival.sum(1), survival, test, times)]
    encode, head = tuned(METHODS[method], simulated(design, rows, seed), seed)
    return [_scores(*head.predict(encode(test.x), times), test, times)]


def cohorts(cohort: str, method: str, seed: int) -> Rows:
    """Each seed has its own folds, and for a large cohort its own sample."""
    data = Data(*map(torch.tensor, survset.load(cohort)[:3]))
    data = data.rows(np.random.default_rng(seed).permutation(len(data.x))[:_MOST_ROWS])
    times = torch.tensor(survset.score_times(data.event.numpy(), data.time.numpy()))
    found = []
    for fold in range(_FOLDS):
        is_test = torch.arange(len(data.x)) % _FOLDS == fold
        encode, head = tuned(METHODS[method], data.rows(~is_test), seed)
        test = data.rows(is_test)
        found.append(_scores(*head.predict(encode(test.x), times), test, times))
    return found


def _means(found: pd.DataFrame, by: str, score: str) -> pd.DataFrame:
    return found.pivot_table(score, by, "method", sort=False)


def main() -> None:
    parser = runner.parser(__doc__, "heads")
    parser.add_argument("--only", choices=["designs", "cohorts"])
    args = parser.parse_args()
    seeds = range(1 if args.quick else _SEEDS)
    if args.only != "cohorts":
        jobs = [
            {"design": design, "method": method, "seed": seed, "rows": 300 if args.quick else 5_000}
            for design in DESIGNS
            for method in ("truth", *METHODS)
            for seed in seeds
        ]
        brier = _means(runner.run(designs, jobs, args), "design", "IBS")
        print(markdown("Integrated Brier score", brier.map("{:.4f}".format)))
    if args.only != "designs":
        names = ["pbc"] if args.quick else COHORTS
        jobs = [
            {"cohort": c, "method": m, "seed": s} for c in names for m in METHODS for s in seeds
        ]
        found = runner.run(cohorts, jobs, args)
        for score in ("IBS", "C"):
            means = _means(found, "cohort", score)
            means.loc["mean"] = means.mean()
            print(markdown(score, means.map("{:.4f}".format)))


if __name__ == "__main__":
    main()
