"""The methods, by the names that ``censoring`` takes."""

from typing import Literal

from .._errors import InputError, check_choice
from ._method import Method
from ._trainable import TrainableMethod
from .imputation._method import Imputation
from .law._method import Model
from .weights._method import Weights

Censoring = Literal["ipcw", "impute", "model"]
_METHODS: dict[str, type[Method]] = {"ipcw": Weights, "impute": Imputation, "model": Model}


def method_named(censoring: str) -> type[Method]:
    check_choice("censoring", censoring, [*_METHODS])
    return _METHODS[censoring]


def trainable_named(censoring: str, asker: str) -> type[TrainableMethod]:
    if not issubclass(method := method_named(censoring), TrainableMethod):
        raise InputError(
            f"{asker} does not support censoring={censoring!r}. Use 'impute' or 'ipcw'."
        )
    return method
