"""The subcommands. Each imports what it needs only when it runs."""

from pathlib import Path

PROGRAM = "torchsurv-expectile"
COMMANDS = {
    "analyze": "Fit a parametric AFT model to a table. Its defaults suit most real cohorts.",
    "fit": "Fit the paper's sparse model or a network, as a Lightning CLI.",
    "predict": "Predict for each row of a table, from a fitted folder.",
    "test": "Score a fitted folder on a cohort.",
    "validate": "Score a fitted folder on the rows that its fit held out.",
    "conformalize": "Give a fitted folder lower bounds on survival time, from rows new to it.",
}


def default_output(table: str) -> Path:
    return Path("runs", Path(table).name.split(".")[0] or "fit")


def written(folder: Path) -> str:
    """The last line that a fit prints."""
    report = folder / "report.html"
    return f"\nWrote {folder}" + (f"; open {report} for the plots." if report.exists() else ".")
