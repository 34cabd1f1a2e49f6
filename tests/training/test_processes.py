import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchsurv_expectile as tse
from tests.support import ROOT, clinic, close, fit_table, registry, same_fit
from tests.training import two_processes

LOOPBACK = {
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "OMP_NUM_THREADS": "1",
    "PYTHONPATH": str(ROOT),
}
# Each process of an ensemble has its own noise.
TOLERANCES = {"network": 1e-5, "loader": 1e-5, "ensemble": 5e-3}


def launch(*arguments, folder):
    command = [sys.executable, "-m", *arguments]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | LOOPBACK, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr[-3_000:]
    return done.stdout


@pytest.mark.slow
def test_two_processes_find_what_one_does(tmp_path):
    frame = clinic(201)
    frame.loc[[2, 3], "age"] = None
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=30)
    registry().query("site != 'west'").to_parquet(tmp_path / "long.parquet", row_group_size=20_000)
    launch(two_processes.__name__, str(tmp_path), folder=tmp_path)
    expected = two_processes.fits(tmp_path)
    expected["five rows"] = expected["an idle process"] = tse.metrics.concordance_index(
        *two_processes.FIVE
    )
    for rank in (0, 1):
        found = torch.load(tmp_path / f"{rank}.pt")
        for name, value in expected.items():
            close(
                found[name],
                value,
                TOLERANCES.get(name.split(",")[0].split()[0], 1e-8),
                with_nan=True,
            )
            assert torch.equal(found[name] == 0, value == 0)
    found = torch.load(tmp_path / "notebook.pt")
    for name, value in two_processes.handed_back().items():
        close(found[name], value, 1e-5)


@pytest.mark.slow
def test_two_nodes_stream_one_cohort(tmp_path):
    registry().to_parquet(tmp_path / "a.parquet", row_group_size=20_000)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    fit = (
        "-m torchsurv_expectile fit --data.path a.parquet --data.id id --data.event_values 2 "
        "--data.stream true --model.censoring model --model.lam 0 --output fit "
        "--trainer.accelerator cpu --trainer.num_nodes 2 --trainer.devices 1 --trainer.strategy "
        "ddp --model.treatment site"
    )
    nodes = (
        "--nnodes 2 --nproc-per-node 1 --master-addr 127.0.0.1 --local-addr 127.0.0.1 "
        f"--master-port {port}"
    )

    def node(rank):
        return launch(
            "torch.distributed.run", *f"{nodes} --node-rank {rank} {fit}".split(), folder=tmp_path
        )

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(node, (0, 1))
    assert "binned times" in first and first.count("Wrote fit") == 1 and "Wrote" not in second
    found = tse.load(tmp_path / "fit")
    expected = tse.analyze(registry(), id="id", event_values=2, treatment="site")
    means, expected_means = (fit._result.record.treatment["means"] for fit in (found, expected))
    close(means["restricted_mean"], expected_means["restricted_mean"], 2e-3)
    same_fit(found, expected, 1e-7)
    close(found.stderr, expected.stderr, 1e-7, with_nan=True)


@pytest.mark.slow
def test_one_process_of_the_command_line_writes_the_outputs(tmp_path):
    clinic().to_csv(tmp_path / "a.csv", index=False)
    options = "--data.path a.csv --data.id id --data.val_fraction 0.2 --model.lam 0 --output fit"
    processes = "--trainer.accelerator cpu --trainer.devices 2 --trainer.strategy ddp"
    printed = launch(
        "torchsurv_expectile", "fit", *f"{options} {processes}".split(), folder=tmp_path
    )
    assert printed.count("Wrote fit") == printed.count("held out") == 1
    same_fit(tse.load(tmp_path / "fit"), fit_table(clinic(), val_fraction=0.2))
