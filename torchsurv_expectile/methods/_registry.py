"""The methods, by the names that ``censoring`` takes."""

from typing import Literal

from .._errors import check_choice
from ._imputation import Imputation
from ._method import Method
from ._weights import Weights

Censoring = Literal["ipcw", "impute"]
_METHODS: dict[str, type[Method]] = {"ipcw": Weights, "impute": Imputation}


def method_named(censoring: str) -> type[Method]:
    check_choice("censoring", censoring, [*_METHODS])
    return _METHODS[censoring]
