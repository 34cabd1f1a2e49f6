import inspect
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml

import torchsurv_expectile as tse
from tests.support import PBC, ROOT, clinic, close, same_fit

FIT = "fit --data.path a.csv --data.id id --output fit"
CONFIG = "output: fit\ndata:\n  path: a.csv\n  features: [age, größe]\nmodel:\n  tau: 0.25\n"


@pytest.fixture(autouse=True)
def table(cli, blank_plots):
    clinic().to_csv("a.csv", index=False)


@pytest.mark.slow
def test_a_shipped_config_as_a_user_runs_it(tmp_path):
    command = [sys.executable, "-m", "torchsurv_expectile", "fit", "--config", "configs/pbc.yaml"]
    done = subprocess.run(
        [*command, "--output", tmp_path / "pbc"], cwd=ROOT, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("Rows       278 used, 140 dropped")
    files = {"config.yaml", "model.json", "model.safetensors", "report.html", "coefficients.csv"}
    assert {path.name for path in (tmp_path / "pbc").iterdir()} == files
    fit, frame = tse.load(tmp_path / "pbc"), pd.read_csv(PBC)
    options = {"censoring": "aipcw", "target": "time", "horizon": 1825}
    same_fit(fit, tse.fit_linear(frame[fit.terms], frame.status == 2, frame.time, **options))
    written = pd.read_csv(tmp_path / "pbc/coefficients.csv")
    pd.testing.assert_frame_equal(written, fit.summary(), check_dtype=False)
    assert 0 < len(fit.selected) < len(fit.terms) and "(RMST) up to 1825" in done.stdout


def test_the_first_screen_of_the_demo_is_its_answer(cli):
    assert "fit --config configs/demo.yaml" in (ROOT / "Makefile").read_text()
    printed = cli(f"fit --config {ROOT}/configs/demo.yaml --data.path {PBC}").raw
    screen = " ".join(" ".join(printed.splitlines()[:24]).split())
    assert "Caution" not in printed and "(AIPCW)" in screen
    assert "Survival depends on" in screen and "0.05 0.25 0.5 0.75 q any q pure" in screen
    assert all(f" {name} " in screen for name in tse.load("runs/demo").terms if "log" in name)


def test_the_papers_weights_without_a_horizon_are_compared_with_the_model(cli):
    paper = "--model.censoring ipcw --model.target log_time --model.horizon null"
    printed = cli(f"fit --config {ROOT}/configs/pbc.yaml --data.path {PBC} {paper}")
    assert "Beside censoring='model', the weights" in printed.out


def test_the_saved_config_repeats_the_fit(cli):
    cli(f"{FIT} --model.tau [0.2,0.5] --model.lam 0.01 --model.horizon 900 --data.strata größe")
    cli("fit --config fit/config.yaml --output again")
    same_fit(tse.load("fit"), tse.load("again"), 0)
    assert "is an input" in cli("fit --config fit/config.yaml --overwrite", 2).err


def test_predict_adds_curves_medians_and_intervals(cli):
    cli(f"{FIT} --model.tau [0.25,0.5] --model.censoring impute --model.lam 0 --model.stderr null")
    line = "predict --fitted fit --data.path a.csv --times [365,1.5] --median --interval 0.8"
    cli(f"{line} --output out.parquet")
    Path("out.csv").write_text(cli(line).raw)
    fit, frame = tse.load("fit"), clinic()
    for out in (pd.read_csv("out.csv"), pd.read_parquet("out.parquet")):
        assert list(out)[:5] == ["id", "log_time_0.25", "time_0.25", "log_time_0.5", "time_0.5"]
        close(out[["time_0.25", "time_0.5"]], fit.predict_time(frame), 1e-8)
        close(out[["survival_365", "survival_1.5"]], fit.predict_survival(frame, [365, 1.5]))
        close(out.median_time, fit.predict_median(frame), 1e-8)
        close(out[["time_lower", "time_upper"]], fit.predict_interval(frame, level=0.8), 1e-8)


@pytest.mark.parametrize(
    "model", ["LinearAFT", "NeuralAFT --model.censoring impute --trainer.max_epochs 2"]
)
def test_validate_scores_the_rows_held_out(cli, model):
    printed = cli(f"{FIT} --data.val_fraction 0.25 --model {model}").out
    validated = cli("validate --fitted fit").out
    assert validated.split(" Wrote")[0] in printed
    assert json.loads(Path("fit/validate-a.json").read_text())["rows"] == 30
    assert "scores flatter it" in cli("test --fitted fit --data.path a.csv").out
    scores, fit, frame = json.loads(Path("fit/test-a.json").read_text()), tse.load("fit"), clinic()
    times = torch.linspace(scores["first_time"], scores["last_time"], 50, dtype=torch.float64)
    brier = tse.metrics.integrated_brier_score(
        fit.predict_survival(frame, times), frame.event, frame.time, times
    )
    close(scores["integrated_brier_score"], brier)


def test_predict_counts_the_times_that_pass_the_horizon(cli):
    cli(f"fit --config {ROOT}/configs/paper.yaml --data.path {PBC} --output fit")
    printed = cli(f"predict --fitted fit --data.path {PBC} --output out.csv")
    late = (pd.read_csv("out.csv")["time_0.5"] > 1550).sum()
    assert late and f"passes 1550 in {late} rows" in printed.err


@pytest.mark.slow
def test_a_network_resumes_to_the_same_result(cli):
    line = "fit --data.path a.csv --data.id id --model NeuralAFT --model.censoring impute"
    cli(f"{line} --trainer.max_epochs 4 --output whole")
    cli(f"{line} --trainer.max_epochs 2 --output part")
    resume = f"{line} --trainer.max_epochs 4 --output part --overwrite"
    resume += " --ckpt_path part.checkpoints/last.ckpt"
    assert "checkpoint has tau=0.5" in cli(f"{resume} --model.tau 0.2", 2).err
    assert "other rows" in cli(f"{resume} --data.seed 1", 2).err
    for _ in range(2):  # the second time there is no epoch left to run
        cli(resume)
        assert tse.load("part").history == tse.load("whole").history
        close(*(tse.load(name).predict_log_time(clinic()) for name in ("part", "whole")), 0)


def test_an_encoder_by_class_path(cli):
    encoder = "{class_path: torch.nn.Linear, init_args: {in_features: 4, out_features: 3}}"
    Path("c.yaml").write_text(
        f"model:\n  class_path: NeuralAFT\n  init_args:\n    encoder: {encoder}\n"
    )
    cli(f"{FIT} --config c.yaml --trainer.max_epochs 1")
    assert "--encoder" in cli("predict --fitted fit --data.path a.csv", 2).err
    assert (
        len(cli(f"predict --fitted fit --data.path a.csv --encoder '{encoder}'").raw.split()) == 121
    )


def test_switching_the_model_carries_no_default_across():
    linear, neural = (inspect.signature(kind).parameters for kind in (tse.LinearAFT, tse.NeuralAFT))
    function = inspect.signature(tse.fit_linear).parameters
    for other in (neural, function):
        shared = (linear.keys() & other.keys()) - {"lam"}
        assert all(linear[name].default == other[name].default for name in shared)


def test_a_linear_rule_for_lam_is_not_carried_to_a_network(cli):
    Path("c.yaml").write_text("model: {lam: bic}")
    cli(f"{FIT} --config c.yaml --model NeuralAFT --trainer.max_epochs 1")
    assert tse.load("fit").selected == ["age", "count", "größe"]
    assert tse.load("fit")._result.record.options["lam"] == 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_saved_on_windows(cli, encoding):
    Path("c.yaml").write_bytes(CONFIG.replace("\n", "\r\n").encode(encoding))
    cli("fit --config c.yaml")
    assert (tse.load("fit").tau, tse.load("fit").terms[1]) == (0.25, "größe=klein")


@pytest.mark.parametrize(
    ("options", "config", "message"),
    [
        ("--model.tau 1.5", "", "tau must be a finite number above 0 and below 1"),
        ("--model.tua 0.5", "", "Did you mean model.tau?"),
        ("--data.pth x", "", "Did you mean data.path?"),
        ("--model.lam most", "", "lam cannot be most"),
        ("--model Cox", "", "LinearAFT or NeuralAFT"),
        ("--model.hidden [4]", "", "--model NeuralAFT"),
        ("--data.path absent.csv", "", "no file absent.csv"),
        ("--data.val_fraction 1", "", "val_fraction"),
        ("--trainer.accelerator none", "", "accelerator"),
        ("--trainer.callbacks EarlyStopping --trainer.callbacks.monitor loss", "", "val_score"),
        ("--config absent.yaml", "", "absent.yaml"),
        ("--ckpt_path a.csv", "", "checkpoint"),
        ("", "  tau: 0.5\n", "line 7: tau is given twice"),
        ("", "  lamda: 1\n", "no option lamda"),
        ("", "tau: 0.5\n", "model.tau"),
        ("", 'ckpt_path: "C:\\Users\\me"\n', "single quotes"),
    ],
)
def test_a_bad_option_gets_one_line(cli, options, config, message):
    Path("c.yaml").write_text(CONFIG + config, encoding="utf-8")
    error = cli(f"fit --config c.yaml {options}", 2).err
    assert message in error
    assert error.count("\n") == 1
    assert not Path("fit").exists()


def test_results_are_replaced_only_when_asked_and_inputs_never(cli):
    cli(FIT)
    predict = "predict --fitted fit --data.path a.csv --output"
    cli(f"{predict} fit/out.csv")
    for line in (FIT, f"{predict} fit/out.csv"):
        assert "overwrite" in cli(line, 2).err
        cli(f"{line} --overwrite")
    before = Path("a.csv").read_bytes()
    Path("link.csv").symlink_to("a.csv")
    for name in ("a.csv", "link.csv", "fit/model.json"):
        assert "is an input" in cli(f"{predict} {name} --overwrite", 2).err
    assert "not a fitted folder" in cli(f"{FIT} --output . --overwrite", 2).err
    assert Path("a.csv").read_bytes() == before


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda p: p.name)
def test_the_shipped_configs_parse(cli, path):
    assert yaml.safe_load(cli(f"fit --config {path} --print_config").raw)["data"]["path"]


def test_help_explains_every_option(cli):
    text = cli("fit --help-all").raw
    assert "torch.nn.Softmax" not in text
    assert text.index("  --model.patience") < text.index("  --trainer.devices")
    for prefix, kind in (
        ("data", tse.SurvivalDataModule),
        ("model", tse.LinearAFT),
        ("model", tse.NeuralAFT),
    ):
        for name in inspect.signature(kind).parameters:
            assert f"--{prefix}.{name}" in text
            assert f"\n        {name}: " in kind.__doc__
