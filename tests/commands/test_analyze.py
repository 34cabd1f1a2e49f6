import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import torchsurv_expectile as tse
from tests.support import MODEL, ROOT, clinic, close, same_fit
from torchsurv_expectile._listed import separated
from torchsurv_expectile.commands._analyze import FLAGS, parse
from torchsurv_expectile.fitting._analyze import OPTIONS


def test_the_manuals_analysis_loads_no_lightning(tmp_path):
    page = (ROOT / "docs/how-to/command-line.md").read_text("utf-8").replace("\\\n", " ")
    line = page.split("torchsurv-expectile analyze")[1].split("\n")[0]
    code = "import sys; from torchsurv_expectile.cli import main; main();"
    code += "print([m for m in sys.modules if 'lightning' in m])"
    command = [
        sys.executable,
        "-c",
        code,
        "analyze",
        *shlex.split(line),
        "--output",
        tmp_path / "a",
    ]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stdout[-3:]) == (0, "[]\n")
    assert (tmp_path / "a/report.html").exists()
    assert "Caution" not in done.stdout and done.stdout.count("\n") < 36


def test_the_command_the_function_and_fit_linear_agree(cli):
    frame = clinic().rename(columns={"time": "days"})
    frame.to_csv("a.csv", index=False)
    cli("analyze a.csv --time days --id id")
    fit = tse.load("runs/a")
    same_fit(fit, tse.analyze(frame, time="days", id="id"))
    same_fit(
        fit, tse.fit_linear(frame[["age", "count", "größe"]], frame.event, frame.days, **MODEL)
    )
    assert "earlier fit" in cli("analyze a.csv --time days --id id", 2).err
    cli(
        "predict --fitted runs/a --data.path a.csv --given 100 --quantiles [0.25] "
        "--restricted_mean 500 --output p.csv"
    )
    close(pd.read_csv("p.csv")["quantile_0.25"], fit.predict_quantile(frame, 0.25, given=100), 1e-8)
    close(
        pd.read_csv("p.csv").restricted_mean_500,
        fit.predict_restricted_mean(frame, 500, given=100),
        1e-8,
    )


@pytest.mark.parametrize("words", [["a b", "c"], ["a b,c"], ["[a b, c]"], ["[a b,", "c]"]])
def test_a_list_may_be_spelt_in_any_usual_way(words):
    values = parse(["t.csv", "--event-values", *words])["event_values"]
    assert separated(values, lambda word: False) == ["a b", "c"]


def test_every_option_has_a_flag_and_the_help_fits_a_screen(cli):
    assert set(OPTIONS) | {"output", "overwrite"} == FLAGS.keys() | {"progress"}
    assert cli("analyze --help").raw.count("\n") <= 24
    assert "analyze" in cli("--help").out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--evnt e", "Did you mean 'event'"),
        ("--tau half", "tau must be"),
        ("--horizon x", "--horizon"),
        ("--lam best", "lam must be"),
    ],
)
def test_a_mistake_is_one_message_and_writes_nothing(cli, flags, message):
    clinic().to_csv("a.csv", index=False)
    assert message in cli(f"analyze a.csv {flags}", 2).err
    assert not Path("runs").exists()
