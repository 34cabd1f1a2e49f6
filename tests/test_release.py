"""What the first release computed and stored is still what users get."""

import json
import shutil

import pandas as pd
import pytest

import torchsurv_expectile as tse
from tests.released_calls import CALLS, COMMANDS
from tests.support import FIXTURES, close

FOLDER = FIXTURES / "release1"
NUMBERS = json.loads((FOLDER / "numbers.json").read_text())
ROWS = pd.read_csv(FOLDER / "rows.csv")


def tolerance(name):
    """Networks compute in float32, whose rounding differs between processors."""
    return 1e-4 if name.startswith(("neural", "loaders")) else 1e-7


@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_its_released_numbers(name):
    found = CALLS[name]()
    assert found.keys() == NUMBERS[name].keys()
    for key, expected in NUMBERS[name].items():
        close(found[key], expected, tolerance(name))


def assert_released(fit, name):
    close(fit.predict_log_time(ROWS), NUMBERS[f"command: {name}"]["log_time"], tolerance(name))


@pytest.mark.parametrize("name", COMMANDS)
def test_a_released_checkpoint_opens(name):
    kind = tse.NeuralAFT if name == "neural" else tse.LinearAFT
    model = kind.load_from_checkpoint(FOLDER / f"{name}-end.ckpt", weights_only=True)
    assert_released(model.fitted, name)


@pytest.mark.parametrize(
    ("name", "resumed"),
    [*((name, False) for name in COMMANDS), ("proximal", True), ("neural", True)],
)
def test_a_released_config_repeats_its_fit_from_the_start_or_the_middle(
    name, resumed, cli, blank_plots
):
    shutil.copy(FOLDER / "rows.csv", "rows.csv")
    cli(
        f"fit --config {FOLDER / name}.yaml" + f" --ckpt_path {FOLDER / name}-middle.ckpt" * resumed
    )
    assert_released(tse.load("fit"), name)
