"""Check a GPU against the CPU, and print times and peak memory: python -m benchmarks.device

It exits with status 1 if a result differs. ``--device simulated`` runs on the tests' stand-in for
CUDA, whose times mean nothing, but which counts the waits and the copies.
"""

import argparse
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import torchsurv_expectile as tse

from . import runner
from .timing import best_of, extra_memory

FITS: dict[str, dict[str, Any]] = {
    "The paper's estimator, BIC": {"tau": 0.2},
    "Parametric model": {"censoring": "model", "lam": 0},
    "The same with BIC": {"censoring": "model"},
    "The same with three levels": {"censoring": "model", "lam": 0, "tau": [0.2, 0.5, 0.8]},
}
# A large fit stops within a small part of a standard error, and a network computes in float32.
_TOLERANCE, _STEPS, _BATCH = 1e-3, 50, 4_096


def linear(options: dict[str, Any], cohort: tse.SimulatedCohort, device: Any) -> Tensor:
    fit = tse.fit_linear(cohort.x, cohort.event, cohort.time, device=device, **options)
    return torch.cat([fit.coef.flatten(), fit.stderr.flatten().nan_to_num(1).log()])


def network(cohort: tse.SimulatedCohort, device: Any) -> Tensor:
    x, event, time = (part[:_BATCH] for part in (cohort.x.float(), cohort.event, cohort.time))
    torch.manual_seed(0)
    head = tse.CensoredExpectileHead.from_cohort(64, event, time, validate=False)
    net = nn.Sequential(nn.Linear(x.shape[1], 64), nn.SiLU(), head).to(device)
    x, event, time = x.to(device), event.to(device), time.float().to(device)
    optimizer = torch.optim.SGD(net.parameters(), lr=0.05)
    for _ in range(_STEPS):
        optimizer.zero_grad()
        net(x).loss(event, time).backward()
        optimizer.step()
    return net(x).log_time.detach().cpu()


def compared(work: Callable[[Any], Tensor], name: str, rounds: int) -> dict[str, Any]:
    on_cpu, expected = best_of(rounds, cpu=partial(work, "cpu"))
    simulator: Any = None
    if name == "simulated":
        from tests.second_device import AMPLE, DEVICE, SimulatedCuda

        simulator, name, rounds = SimulatedCuda(memory=AMPLE), DEVICE.type, 1
    with simulator or nullcontext():
        backend = torch.get_device_module(name)
        has_peak = hasattr(backend, "max_memory_allocated")
        if has_peak:
            backend.reset_peak_memory_stats(name)
        seconds, found = best_of(rounds, device=partial(work, name))
        peak = backend.max_memory_allocated(name) if has_peak else extra_memory(partial(work, name))
    row = {
        "CPU, s": f"{on_cpu['cpu']:.3g}",
        "device, s": f"{seconds['device']:.3g}",
        "peak, MB": f"{peak / 1e6:,.0f}",
        "largest gap": float((found["device"] - expected["cpu"]).abs().max()),
    }
    counted = () if simulator is None else ("operators", "waits", "uploads")
    return row | {count: simulator.counts[count] for count in counted}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="such as cuda:1, cpu or simulated")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--features", type=int, default=100)
    parser.add_argument("--rounds", type=int, default=2, help="the first also warms the device up")
    args = parser.parse_args()
    runner.quiet()
    if args.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("this torch has no CUDA device. Try --device cpu or --device simulated.")
    cohort = tse.simulate(args.rows, args.features)
    works = {name: partial(linear, options, cohort) for name, options in FITS.items()}
    works[f"{_STEPS} steps of a network"] = partial(network, cohort)
    rows = [
        {"what": name} | compared(work, args.device, args.rounds) for name, work in works.items()
    ]
    differing = [row["what"] for row in rows if not row["largest gap"] <= _TOLERANCE]
    title = f"{args.device}, torch {torch.__version__}, {args.rows:,} × {args.features}"
    print(runner.markdown(title, [r | {"largest gap": f"{r['largest gap']:.0e}"} for r in rows]))
    if differing:
        raise SystemExit(f"These differ from the CPU's results: {', '.join(differing)}")
    print("Every result agrees with the CPU's.")


if __name__ == "__main__":
    main()
