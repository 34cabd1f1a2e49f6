"""The short help of ``fit``. It needs no import of Lightning, so it is printed at once."""

from textwrap import fill

from . import COMMANDS, PROGRAM

COMMON = {
    "The run": {
        "config FILE": "A YAML file of options. Later ones override it.",
        "output FOLDER": "Where to write. By default, runs/<name of the data file>.",
        "overwrite": "Replace an earlier output.",
        "ckpt_path FILE": "A checkpoint to resume from.",
    },
    "The table": {
        "data.path FILE": "A text, xlsx, Parquet, Stata, SPSS or SAS file.",
        "data.time NAME": "The column of times. By default, time.",
        "data.event NAME": "The column that marks events. By default, event.",
        "data.event_values A B": "Its values that mean an event, unless it is a flag.",
        "data.id NAME": "A column that names the rows, and is no covariate.",
        "data.features A B": "The covariates. By default, all other columns.",
        "data.exclude A B": "Columns to leave out.",
        "data.categorical A B": "Columns of numbers that are codes for categories.",
        "data.reference A=B": "The level B that the others of column A are compared with.",
        "data.formula TEXT": "The model's terms, as in 'age + log(bili) + C(stage)'.",
        "data.missing WAY": "For a missing covariate: drop (default), impute or refuse.",
        "data.val_fraction SHARE": "The rows to hold out, such as 0.2.",
    },
    "The model": {
        "model CLASS": "LinearAFT, the default; TabularEnsemble, which predicts best; or "
        "NeuralAFT. Give it before its options.",
        "model.tau A B": "The expectile levels. By default, 0.5.",
        "model.censoring WAY": "ipcw is the paper's, and the default. aipcw suits most real "
        "cohorts. There are also model and impute. TabularEnsemble has none.",
        "model.horizon TIME": "Fit min(T, horizon). auto chooses it from the follow-up.",
        "model.target WHAT": "With aipcw, time gives ratios of restricted means.",
        "model.lam VALUE": "The penalty that selects covariates: a number, bic or cv; or for a "
        "network, auto.",
    },
    "The Trainer": {
        "trainer.accelerator KIND": "cpu or gpu. By default, a GPU if there is one.",
        "trainer.devices N": "With --trainer.strategy ddp, how many share the work.",
        "trainer.max_epochs N": "By default, 500. A network stops early by itself.",
    },
}
_INDENT = 29


def short_help() -> str:
    lines = [f"usage: {PROGRAM} fit [options]", "", COMMANDS["fit"]]
    for title, options in COMMON.items():
        lines += ["", f"{title}:"]
        for option, text in options.items():
            first = f"  --{option}".ljust(_INDENT)
            lines.append(fill(text, 88, initial_indent=first, subsequent_indent=" " * _INDENT))
    lines += ["", "--help-all lists the other options, such as --data.cluster and --lr_scheduler."]
    return "\n".join(lines)
