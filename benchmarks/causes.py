"""Held-out Brier scores on four public cohorts with competing risks. It needs R's riskRegression.

The linear fit stands beside cause-specific Cox models, and the head beside a discrete-time head.
"""

import subprocess
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor

import torchsurv_expectile as tse

from . import runner
from .head_peers import WIDTH, Data, DiscreteTime, Head, tuned
from .runner import Rows, markdown

COHORTS = ("melanoma", "pbc", "rotterdam", "flchain")


class Ours(Head):
    def __init__(self, training: Data) -> None:
        super().__init__()
        self.head = tse.CompetingRisksHead.from_cohort(WIDTH, *training[1:], validate=False)

    def loss(self, features: Tensor, cause: Tensor, time: Tensor) -> Tensor:
        return self.head(features).loss(cause, time)

    def score(self, features: Tensor, cause: Tensor, time: Tensor) -> Tensor:
        return self.head(features).negative_log_likelihood(cause, time)

    def incidence(self, features: Tensor, times: Tensor) -> Tensor:
        return self.head(features).incidence(times)


HEADS = {"head": Ours, "discrete-time head": DiscreteTime}


def _incidence(method: str, training: Data, x: Tensor, times: Tensor, seed: int) -> Tensor:
    if method in HEADS:
        encode, head = tuned(HEADS[method], training, seed)
        return head.incidence(encode(x), times).double()
    features, cause, time = training
    fit = tse.fit_linear(features, cause == 1, time, competing=cause == 2, censoring="model", lam=0)
    return torch.stack([one.predict_incidence(x, times) for one in (fit, fit.competing)], dim=1)


def scores(folder: str, cohort: str, method: str, seed: int) -> Rows:
    """The mean over both causes and ten times, with every row predicted from the other folds."""
    rows, cox = (pd.read_csv(Path(folder, f"{cohort}{end}.csv")) for end in ("", seed))
    parts = rows.iloc[:, 2:].to_numpy(float), rows.cause.to_numpy(), rows.time.to_numpy(float)
    data, fold = Data(*map(torch.tensor, parts)), torch.tensor(cox.pop("fold").to_numpy())
    times = torch.tensor([float(name.split()[1]) for name in cox.columns[:10]]).double()
    incidence = torch.tensor(cox.to_numpy()).reshape(-1, 2, 10).clamp(0, 1)
    for k in range(3) if method != "Cox" else ():
        incidence[fold == k] = _incidence(
            method, data.rows(fold != k), data.x[fold == k], times, seed
        )
    briers = [tse.metrics.cause_brier_score(incidence, *data[1:], times, which=k) for k in (1, 2)]
    return [{"Brier": torch.stack(briers).mean().item()}]


def main() -> None:
    args = runner.parser(__doc__, "causes").parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), args.output], check=True)
    jobs = [
        {"folder": str(args.output), "cohort": cohort, "method": method, "seed": seed}
        for cohort in (COHORTS[:1] if args.quick else COHORTS)
        for method in ("linear fit", "Cox", *HEADS)
        for seed in range(3)
    ]
    means = runner.run(scores, jobs, args).pivot_table("Brier", "cohort", "method", sort=False)
    means.loc["mean ratio to Cox"] = means.div(means.Cox, axis=0).mean()
    print(markdown("Brier score", means.map("{:.4f}".format)))


if __name__ == "__main__":
    main()
