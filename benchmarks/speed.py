"""Speed and memory, as ratios to a peer in the same run. Run it on an idle machine."""

import argparse
import sys
import time
from functools import partial
from typing import Any

import pytorch_lightning as pl
import torch
from torch import nn

import torchsurv_expectile as tse

from . import runner, speed_peers, speed_waits
from .networks import trainer
from .timing import best_of, extra_memory, show

FIT = partial(tse.fit_linear, tau=0.2, lam="paper", stderr=None)


def memory(rows: int, device: str) -> None:
    """First, while the process holds no freed memory that would hide what the fit takes."""
    if sys.platform != "linux" or device != "cpu":
        return
    cohort = tse.simulate(rows, 100)
    FIT(cohort.x[:3_000], cohort.event[:3_000], cohort.time[:3_000])
    extra = extra_memory(lambda: FIT(cohort.x, cohort.event, cohort.time))
    share = extra / cohort.x.nbytes
    print(f"| Extra memory, {rows:,} × 100 | {extra / 1e6:.0f} MB | {share:.2f} × X |")


def solver(rows: int, device: str) -> None:
    cohort = tse.simulate(rows, 100)
    x, outcome = cohort.x.to(device), (cohort.event.to(device), cohort.time.to(device))
    single, tenth = x.float(), [part[: rows // 10] for part in (x, *outcome)]
    seconds, fits = best_of(
        4,
        gram=lambda: x.T @ x,
        numpy=lambda: cohort.x.numpy().T @ cohort.x.numpy(),
        fit=lambda: FIT(x, *outcome),
        single=lambda: FIT(single, *outcome),
        tenth=lambda: FIT(*tenth),
        bic=lambda: FIT(x, *outcome, lam="bic"),
        impute=lambda: FIT(x, *outcome, censoring="impute"),
    )
    gap = (fits["single"].coef - fits["fit"].coef).abs().max()
    show(f"Fit, {rows:,} × 100", seconds["fit"], "torch's X.T @ X", seconds["gram"])
    show("The same", seconds["fit"], "NumPy's X.T @ X, which computes half", seconds["numpy"])
    show("The same", seconds["fit"], "a tenth of the rows", seconds["tenth"])
    show(f"float32 input; largest gap {gap:.0e}", seconds["single"], "the fit", seconds["fit"])
    show("BIC path", seconds["bic"], "the fit", seconds["fit"])
    show("Imputation", seconds["impute"], "the fit", seconds["fit"])

    draws = torch.Generator().manual_seed(0)
    shared = torch.randn(rows, 1, dtype=torch.float64, generator=draws)
    x = (cohort.x - 1).mul_(0.2**0.5).add_(0.8**0.5 * shared + 1).to(device)
    true = (x.cpu() @ cohort.coef + cohort.error).exp()
    censoring = cohort.follow_up * torch.rand(rows, dtype=torch.float64, generator=draws)
    outcome = true <= censoring, true.minimum(censoring)
    seconds, _ = best_of(4, gram=lambda: x.T @ x, fit=lambda: FIT(x, *outcome))
    show("Features with correlation 0.8", seconds["fit"], "torch's X.T @ X", seconds["gram"])


def peers(rows: int, device: str) -> None:
    speed_peers.compare(rows // 5, 100, device)


def wide(rows: int, device: str) -> None:
    cohort = tse.simulate(500, max(rows // 200, 600))
    fit = partial(tse.fit_linear, cohort.x.to(device), cohort.event, cohort.time, tau=0.2)
    seconds, _ = best_of(1, weights=fit, imputation=partial(fit, censoring="impute"))
    for name, taken in seconds.items():
        show(f"500 × {cohort.x.shape[1]:,}, BIC, {name}", taken)


def concordance(rows: int, device: str) -> None:
    cohort = tse.simulate(rows, 5)
    data = [part.to(device) for part in (cohort.x @ cohort.coef, cohort.event, cohort.time)]
    seconds, _ = best_of(5, sort=data[0].sort, c=lambda: tse.metrics.concordance_index(*data))
    show(f"Concordance, {rows:,} rows", seconds["c"], "torch.sort", seconds["sort"])


class _Clock(pl.Callback):
    def __init__(self, between: Any) -> None:
        self.between, self.seconds, self.peers = between, list[float](), list[float]()

    def on_train_epoch_start(self, *_: Any) -> None:
        self.peers.append(best_of(1, bare=self.between)[0]["bare"])
        self.start = time.perf_counter()

    def on_train_epoch_end(self, *_: Any) -> None:
        if torch.accelerator.is_available():
            torch.accelerator.synchronize()
        self.seconds.append(time.perf_counter() - self.start)


def epoch(rows: int, device: str) -> None:
    """The bare loop has the same layers and optimiser, with its targets and weights precomputed."""
    cohort = tse.simulate(rows // 2, 50)
    weight = tse.ipcw_weights(cohort.event, cohort.time)
    x, y, weight = (part.float().to(device) for part in (cohort.x, cohort.time.log(), weight))
    layers = [[nn.Linear(width, 64), nn.SiLU(), nn.Dropout(0.1)] for width in (50, 64)]
    net = nn.Sequential(*layers[0], *layers[1], nn.Linear(64, 1)).to(device)
    optimizer = torch.optim.AdamW(net.parameters(), fused=True)

    def bare() -> None:
        for index in torch.randperm(len(x), device=device).split(4_096):
            residual = y[index] - net(x[index])[:, 0]
            optimizer.zero_grad()
            (weight[index] * torch.where(residual < 0, 0.8, 0.2) * residual**2).mean().backward()
            optimizer.step()

    for censoring in ("ipcw", "impute"):
        clock = _Clock(bare)
        data = tse.SurvivalDataModule.from_tensors(
            x, cohort.event, cohort.time, batch_size=4_096, val_fraction=0
        )
        model = tse.NeuralAFT(tau=0.2, censoring=censoring)
        trainer(max_epochs=8, accelerator=device, callbacks=[clock]).fit(model, datamodule=data)
        show(
            f"Bare epoch, {len(x):,} × 50",
            min(clock.peers),
            f"NeuralAFT, {censoring}",
            min(clock.seconds),
        )


def step(rows: int, device: str) -> None:
    """Forward, backward and optimiser, with NeuralAFT's default layers."""
    for size in (128, 4_096):
        _steps(size, max(1, rows // (10 * size + 50_000)), device)


def _steps(size: int, count: int, device: str) -> None:
    cohort = tse.simulate(size, 50)
    x, event, time = (part.to(device) for part in (cohort.x.float(), cohort.event, cohort.time))

    def steps(head: nn.Module, loss: Any) -> Any:
        layers = [[nn.Linear(width, 64), nn.SiLU(), nn.Dropout(0.1)] for width in (50, 64)]
        net = nn.Sequential(*layers[0], *layers[1], head).to(device)
        optimizer = torch.optim.AdamW(net.parameters(), fused=True)

        def run() -> None:
            for _ in range(count):
                optimizer.zero_grad()
                loss(net(x)).backward()
                optimizer.step()

        return run

    def with_head(cuts: int) -> Any:
        head = tse.CensoredExpectileHead.from_cohort(64, event, time, cuts=cuts)
        return steps(head, lambda out: out.loss(event, time))

    weighted = tse.IPCWExpectileLoss.from_cohort(event, time)
    weights = steps(nn.Linear(64, 1), lambda out: weighted(out, event, time))
    seconds, _ = best_of(25, weights=weights, head=with_head(0), cuts=with_head(8))
    what = f"{count} steps at batch {size:,} with"
    show(f"{what} the head", seconds["head"], "the weighted loss", seconds["weights"])
    show(f"{what} cuts=8", seconds["cuts"], "no cuts", seconds["head"])


def augmented(rows: int, device: str) -> None:
    """A step of the README's network."""
    for size in (128, 4_096):
        for tau in (0.5, 0.2):
            _augmented_steps(size, tau, device)


def _augmented_steps(size: int, tau: float, device: str) -> None:
    """Each includes the taking of its batch."""
    cohort = tse.simulate(size * (30 if size < 1_000 else 5), 17)

    def epoch_with(loss: nn.Module, **options: Any) -> Any:
        data = tse.SurvivalDataModule.from_tensors(
            cohort.x, cohort.event, cohort.time, batch_size=size, **options
        )
        head = tse.LinearAFTHead.from_cohort(64, *data.outcome)
        net = nn.Sequential(nn.Linear(17, 64), nn.SiLU(), nn.Dropout(0.5), head).to(device)
        batches, optimizer = data.train_dataloader(), torch.optim.AdamW(net.parameters())

        def run() -> None:
            for x, *outcome in ([part.to(device) for part in batch] for batch in batches):
                optimizer.zero_grad()
                loss(net(x), *outcome).backward()
                optimizer.step()

        return run

    curves = tse.AIPCWExpectileLoss.from_cohort(cohort.event, cohort.time, tau=tau).to(device)
    runs = {
        "weights": epoch_with(tse.IPCWExpectileLoss(tau=tau), horizon="auto"),
        "from_cohort": epoch_with(curves),
        "served weights": epoch_with(tse.AIPCWExpectileLoss(tau=tau), censoring="aipcw"),
    }
    seconds, _ = best_of(20, 0.02, **runs)
    for name in list(runs)[1:]:
        what = f"AIPCW steps at batch {size:,}, τ = {tau}, {name}"
        show(what, seconds[name], "the weighted loss", seconds["weights"])


_OWN = (memory, solver, augmented, peers, wide, concordance, epoch, step)
SECTIONS = {part.__name__: part for part in (*_OWN, *speed_waits.SECTIONS)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=[*SECTIONS])
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--quick", action="store_true", help="a tiny run, to check that it works")
    args = parser.parse_args()
    runner.quiet()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {args.device}\n")
    print("| What | Cost | Ratio |\n| --- | --- | --- |")
    for name in args.only:
        SECTIONS[name](10_000 if args.quick else 1_000_000, args.device)


if __name__ == "__main__":
    main()
