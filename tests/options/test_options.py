"""Signatures, docstrings and flags all follow the fields on which the options are declared."""

import inspect
import subprocess
import sys
from dataclasses import MISSING, dataclass
from typing import get_args

import pytest

import torchsurv_expectile as tse
from torchsurv_expectile.censoring._methods import METHODS, Censoring, load_class
from torchsurv_expectile.censoring._outcome import OPTIONAL_COLUMNS
from torchsurv_expectile.commands._analyze import FLAGS, _flag, parse
from torchsurv_expectile.linear.stages._method import TwoStageMethod
from torchsurv_expectile.options._fits import LinearModuleOptions, LinearOptions, NetworkOptions
from torchsurv_expectile.options._option import count, documented, option
from torchsurv_expectile.options._tables import Format, Loading, Roles, RowValues, Running
from torchsurv_expectile.training._objectives import Objective

TABLES = (Roles, Format, RowValues, Loading)
OF_ARRAYS = {"min_time": None, "formula": None, "resolution": None, "id": None}
# Each with the options that it takes whole, and with its other parameters' defaults.
SIGNATURES = {
    tse.fit_linear: ((LinearOptions, RowValues, Running), OF_ARRAYS | {"time": None}),
    tse.LinearAFT: ((LinearModuleOptions,), {}),
    tse.NeuralAFT: ((NetworkOptions,), {"encoder": None}),
    tse.SurvivalDataModule: (
        TABLES,
        {"path": None, "batch_size": None, "seed": 0, "horizon": None, "censoring": None}
        | {"checkpoint": None},
    ),
    tse.ExpectileSurvival: (
        (LinearOptions, Running),
        {"lam": 0.0, "ridge": "auto", "censoring": "model", "stderr": None}
        | {"min_time": None, "formula": None, "resolution": None},
    ),
}


def default_of(field):
    """A signature has None for an empty list or mapping."""
    return None if field.default in ((), MISSING) else field.default


@pytest.mark.parametrize("public", SIGNATURES, ids=lambda public: public.__name__)
def test_a_signature_has_the_fields_and_their_defaults(public):
    kinds, others = SIGNATURES[public]
    declared = {field.name: default_of(field) for kind in kinds for field in kind.declared()}
    parameters = inspect.signature(public).parameters.values()
    assert {p.name: p.default for p in parameters if p.default is not p.empty} == declared | others


def test_the_estimator_takes_all_that_fit_linear_does():
    estimator = tse.ExpectileSurvival
    taken = {*inspect.signature(estimator).parameters, *inspect.signature(estimator.fit).parameters}
    left = inspect.signature(tse.fit_linear).parameters.keys() - taken
    assert left == {"x", "event", "time", "case_weights"}  # X, y and sample_weight


def test_the_values_of_a_row_are_the_outcomes():
    assert tuple(field.name for field in RowValues.declared()) == OPTIONAL_COLUMNS


@pytest.mark.parametrize("public", [*list(SIGNATURES)[:4], tse.analyze], ids=lambda p: p.__name__)
def test_a_docstring_explains_every_parameter(public):
    lines = inspect.getdoc(public).partition("\nArgs:\n")[2].partition("\n\n")[0].splitlines()
    entries = [line.split(": ", 1) for line in lines if line[4] != " "]
    assert [name.strip() for name, _ in entries] == list(inspect.signature(public).parameters)
    assert all(len(text) > 10 for _, text in entries)


def test_a_flags_help_is_one_short_sentence():
    assert [name for name, flag in FLAGS.items() if not 10 < len(flag.help) <= 72] == []
    assert all(flag.help.endswith(".") for flag in FLAGS.values())


def test_a_flag_reads_the_type_of_its_field():
    line = "t.csv --seed 3 --gamma 1 --stability --path no --stderr none --ridge 2 --sheet 1"
    found = parse([*line.split(), "--lam", "cv", "--keep", "a", "b", "--where", "c=d"])
    expected = {"table": "t.csv", "seed": 3, "gamma": 1.0, "stability": True, "path": False}
    expected |= {"stderr": None, "ridge": 2.0, "sheet": "1", "lam": "cv", "keep": ["a", "b"]}
    assert repr(found) == repr(expected | {"where": {"c": "d"}})


@dataclass
class WithRestarts(LinearOptions):
    restarts: int = option(1, count())
    """How often the solver starts again. Only the best start
    counts."""


def test_one_field_gives_a_new_option_its_check_help_flag_and_stored_value():
    @documented(WithRestarts)
    def fit(x, *, restarts=1):
        """Fit.

        Args:
            x: Rows.
        """

    assert "restarts: How often the solver starts again. Only the best start counts." in fit.__doc__
    flag = _flag(WithRestarts.declared()[-1], WithRestarts.helps()["restarts"])
    assert (flag.help, flag.read("2")) == ("How often the solver starts again.", 2)
    assert WithRestarts.among({"restarts": 2, "x": None}).given()["restarts"] == 2
    assert WithRestarts.among(LinearOptions().given()).restarts == 1
    with pytest.raises(ValueError, match="restarts must be a whole number of at least 1"):
        WithRestarts(restarts=0)


def test_every_way_of_handling_censoring_names_its_classes():
    assert tuple(METHODS) == get_args(Censoring)
    for name, method in METHODS.items():
        assert name in LinearOptions.helps()["censoring"].split(".")[0]
        assert issubclass(load_class(method.objective), Objective)
        for path in (method.linear, method.linear_if_uncensored):
            assert issubclass(load_class(path), TwoStageMethod)


def test_a_program_without_docstrings_or_source_still_has_the_options():
    code = """
import inspect
def missing(thing): raise OSError("could not get source code")
inspect.getsource = missing
from torchsurv_expectile.commands._analyze import parse
from torchsurv_expectile.options._fits import LinearOptions
from torchsurv_expectile.options._option import documented
print(documented(LinearOptions)(lambda x, seed: parse(["t", "--seed", "2"]))(0, 0))
"""
    printed = subprocess.check_output([sys.executable, "-OO", "-c", code], text=True)
    assert printed == "{'table': 't', 'seed': 2}\n"


def test_the_long_help_has_the_defaults_and_prints_on_any_console(capsys):
    with pytest.raises(SystemExit):
        parse(["--help-all"])
    text = capsys.readouterr().out
    lines = {line.split()[0]: line for line in text.splitlines() if line.startswith("  --")}
    assert text.isascii()
    assert lines["--missing"].endswith("[drop]") and lines["--standardize"].endswith("[true]")
    defaults = inspect.signature(tse.analyze).parameters
    assert lines["--censoring"].endswith(f"[{defaults['censoring'].default}]")
    assert lines["--lam"].endswith(f"[{defaults['lam'].default:g}]")


def test_false_holds_out_no_rows():
    assert Loading(val_fraction=False).val_fraction == 0
