"""The methods, by the names that ``censoring`` takes."""

from typing import Literal

from .._errors import InputError, check_choice
from ._imputation import Imputation
from ._method import Method
from ._model import Model
from ._trainable import TrainableMethod
from ._weights import Weights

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
