"""Timing rivals in turn, so that a noisy machine slows them alike."""

import time
from collections.abc import Callable
from typing import Any

import torch


def best_of(rounds: int, **rivals: Callable[[], Any]) -> tuple[dict[str, float], dict[str, Any]]:
    """Each rival's least time, and its result."""
    seconds, results = dict.fromkeys(rivals, float("inf")), {}
    for _ in range(rounds):
        for name, rival in rivals.items():
            time.sleep(0.3)  # the last rival's threads spin for a while before they rest
            start = time.perf_counter()
            results[name] = rival()
            if torch.accelerator.is_available():
                torch.accelerator.synchronize()
            seconds[name] = min(seconds[name], time.perf_counter() - start)
    return seconds, results


def show(what: str, seconds: float, peer: str = "", peer_seconds: float = 0.0) -> None:
    ratio = f"{seconds / peer_seconds:.2f} × {peer} ({peer_seconds:.2f} s)" if peer else ""
    print(f"| {what} | {seconds:.2f} s | {ratio} |", flush=True)
