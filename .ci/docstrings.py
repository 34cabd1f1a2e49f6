"""Gives the manual the docstrings that the package completes from its options' fields."""

from typing import Any

import griffe


class CompletedDocstrings(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **others: Any) -> None:
        for name in ("fit_linear", "analyze", "LinearAFT", "NeuralAFT", "SurvivalDataModule"):
            text = griffe.dynamic_import(f"{pkg.name}.{name}").__doc__
            target = pkg[name].final_target
            target.docstring = griffe.Docstring(text, parent=target, parser="google")
