"""What pickles name: ``blank``, and the modules that earlier releases had.

A pickle holds the path of each class in it. Fits and estimators name only ``blank`` and their
public name, so they outlive any move of the code. Pickles from before that name modules that are
gone, and ``RetiredModules`` answers for those. No other code uses an old name.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "torchsurv_expectile"
_MOVED = {
    "censoring._curves": "curves._survival",
    "censoring._law": "curves._distribution",
    "censoring._tally": "censoring._outcome",
    "data._cells": "data.columns._cells",
    "data._encode": "data.columns._encode",
    "data._formula": "data.formulas._formula",
    "data._gaps": "data.columns._gaps",
    "data._outcomes": "data.columns._outcomes",
    "data._parquet": "data.formats._parquet",
    "estimation._estimate": "linear._estimate",
    "estimation._path": "linear._method",
    "fits._export": "models._export",
    "fits._linear_fit": "models._linear_fit",
    "fits._neural_fit": "models._neural_fit",
    "linear._design": "design._design",
    "linear._options": "options._fits",
    "linear._rows": "design._rows",
    "linear._sample": "design._sample",
    "linear._solution": "linear._method",
    "linear._terms": "design._terms",
    "methods._options": "options._fits",
    "nn._unskew": "nn._network",
    "training._batches": "training._server",
    "training._monitor": "training._stopping",
}
_RENAMED = {
    "ErrorLaw": "ErrorDistribution",
    "LawModel": "ParametricModel",
    "NetworkLaw": "NetworkModel",
    "Options": "LinearOptions",
    "ShiftedLaw": "ShiftedDistribution",
}
# Modules kept one of these classes beside the option that chose it, and now read only the option.
_DROPPED = {
    "methods._imputation": ["Imputation"],
    "methods._model": ["Model"],
    "methods._objectives": ["LawObjective", "LossObjective"],
    "methods._weights": ["Weights"],
}
_FOLDERS = ("estimation", "fits", "methods")


def blank(name: str) -> object:
    """An empty object of a public class, for ``pickle`` to fill. It must never move."""
    return object.__new__(getattr(sys.modules[_PACKAGE], name))


def reduced(instance: object, state: dict[str, Any]) -> tuple[Any, ...]:
    """What ``__reduce__`` returns. A user's subclass is named as any other class would be."""
    kind = type(instance)
    if kind.__module__.startswith(f"{_PACKAGE}."):
        return blank, (kind.__name__,), state
    return object.__new__, (kind,), state


class RetiredModules:
    """An import hook that lets ``pickle`` find a class under the path that it used to have."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package == _PACKAGE and (old in _MOVED or old in _DROPPED or old in _FOLDERS):
            return ModuleSpec(name, self, is_package=old in _FOLDERS)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(f"{_PACKAGE}.")
        if old in _MOVED:
            moved = vars(import_module(f"{_PACKAGE}.{_MOVED[old]}"))
            vars(module).update({k: v for k, v in moved.items() if not k.startswith("__")})
            vars(module).update({k: moved[v] for k, v in _RENAMED.items() if v in moved})
        for name in _DROPPED.get(old, []):
            setattr(module, name, object)


# First in line, since the folders of an earlier version can linger on disk with their caches.
sys.meta_path.insert(0, RetiredModules())
