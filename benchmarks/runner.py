"""Running many small jobs on all cores, resumably, and printing tables."""

import argparse
import json
import logging
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

Job = dict[str, Any]
Rows = list[dict[str, Any]]


def parser(description: str | None, name: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a tiny run, to check that it works")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="processes to use")
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("runs", name),
        help="the folder for results; a run resumes from what it holds",
    )
    return parser


def quiet() -> None:
    warnings.simplefilter("ignore")
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).disabled = True
        logging.getLogger(name).setLevel(logging.ERROR)


def _work(work: Callable[..., Rows], job: Job) -> Rows:
    quiet()
    return work(**job)


def _finished(path: Path) -> dict[str, Rows]:
    done = {}
    for line in path.read_text().splitlines() if path.exists() else ():
        try:
            entry = json.loads(line)
        except ValueError:
            continue  # a line that an interruption cut short
        done[json.dumps(entry["job"], sort_keys=True)] = entry["rows"]
    return done


@cache
def _pool(workers: int) -> ProcessPoolExecutor:
    """One for all of a benchmark's stages, since a worker takes seconds to start."""
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


def run(work: Callable[..., Rows], jobs: Iterable[Job], args: argparse.Namespace) -> pd.DataFrame:
    """The rows of ``work(**job)`` for every job, each beside its job's arguments."""
    path = args.output / f"{work.__name__}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    keyed, done = {json.dumps(job, sort_keys=True): job for job in jobs}, _finished(path)
    waiting = [key for key in keyed if key not in done]
    futures = {_pool(args.workers).submit(_work, work, keyed[key]): key for key in waiting}
    try:
        with path.open("a") as file:
            for future in tqdm(as_completed(futures), work.__name__, len(futures), mininterval=2):
                key = futures[future]
                done[key] = future.result()
                print(
                    "\n" + json.dumps({"job": keyed[key], "rows": done[key]}),
                    end="",
                    file=file,
                    flush=True,
                )
    finally:
        for future in futures:
            future.cancel()
    return pd.DataFrame([job | row for key, job in keyed.items() for row in done[key]])


def with_error(values: Any, digits: int = 3) -> str:
    """A mean and its Monte Carlo standard error."""
    values = np.asarray(values, dtype=float)
    return f"{values.mean():.{digits}f} ({values.std(ddof=1) / len(values) ** 0.5:.{digits}f})"


def markdown(title: str, table: pd.DataFrame | Sequence[dict[str, Any]]) -> str:
    frame = table.reset_index() if isinstance(table, pd.DataFrame) else pd.DataFrame(table)
    rows = [list(frame.columns), ["---"] * frame.shape[1], *frame.astype(object).to_numpy()]
    return f"\n## {title}\n\n" + "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)
