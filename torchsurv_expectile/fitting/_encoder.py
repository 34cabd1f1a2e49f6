"""The body of ``fit_network``, for networks of your own."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import InputError, nearest, warn
from .._tensors import CPU, as_tensor, evenly_drawn, exact
from ..data._frames import coded_features
from ..data._schema import Schema, UnusualValues
from ..nn._columns import ColumnEncoder, Layout
from ..options._tables import Format
from ..results._predict import features_of, is_table

_MOST_ROWS = 100_000


class TabularEncoder(nn.Module):
    """From a table's columns, as they are, to inputs that a network learns well from.

    A number becomes its normal score, eight smooth steps of that score, and itself with outliers
    levelled off. A gap gets a flag of its own. A category has a flag for each level, or beyond 24
    levels an embedding of four numbers. Rare and unseen levels share one fallback. A date is a
    number of days. In training mode, scores get a little noise and a few levels are hidden.

    ``transform`` turns a table into a matrix, once, and the module takes batches of that. To load
    a ``state_dict``, build the encoder from the same table; or pickle the module, which is whole.

    Args:
        table: The training rows' covariates: a data frame, a file, or numbers of shape (n, p).
        features: The columns to use. By default, all that are not excluded.
        exclude: Columns to leave out, such as the outcome and the id.
        categorical: Columns of numbers that are codes. Text is categorical anyway.
        seed: For the start of the embeddings.
        options: Options of ``SurvivalDataModule`` for reading a file, such as ``na_values``.

    Attributes:
        out_features: The width of its output.

    Examples:
        >>> import pandas as pd
        >>> table = pd.read_csv("examples/data/pbc.csv")
        >>> encoder = TabularEncoder(table, features=["age", "sex", "chol"])
        >>> net = nn.Sequential(encoder, nn.Linear(encoder.out_features, 1))
        >>> net(encoder.transform(table)[:5]).shape
        torch.Size([5, 1])
    """

    def __init__(
        self,
        table: Any,
        *,
        features: Sequence[str] | None = None,
        exclude: Sequence[str] = (),
        categorical: Sequence[str] = (),
        seed: int = 0,
        **options: Any,
    ) -> None:
        super().__init__()
        known = [field.name for field in Format.declared() if field.name != "where"]
        for name in options.keys() - set(known):
            raise InputError(f"TabularEncoder has no option {name!r}. {nearest(name, known)}")
        if is_table(table):
            self._schema, x, notes = coded_features(
                table, features, exclude, categorical, Format(**options)
            )
            warn(*notes)
        else:
            if features is not None or len(exclude) or len(categorical) or options:
                raise InputError("Columns can be named only in a data frame or a file.")
            x = as_tensor("table", table)
            if x.ndim != 2 or not x.numel() or x.isinf().any():
                raise InputError(
                    "table must be numbers of shape (rows, features), with NaN for a gap."
                )
            self._schema = Schema.unnamed(x.shape[1])
        x = exact(x[evenly_drawn(len(x), _MOST_ROWS).to(x.device)], CPU)
        self.columns = ColumnEncoder(Layout.of(x, self._schema.level_counts))
        self.columns.learn(x, torch.ones_like(x[:, 0]), seed)
        self.out_features = sum(self.columns.widths)

    @property
    def features(self) -> list[str]:
        """The names of the matrix's columns."""
        return self._schema.terms

    def transform(self, table: Any) -> Tensor:
        """The matrix of a table's rows. A category is its level's position, and a gap is NaN."""
        return features_of(self._schema, table, UnusualValues())

    def forward(self, x: Tensor) -> Tensor:
        """Shape (n, out_features), from rows of the matrix."""
        if x.ndim != 2 or x.shape[1] != len(self.features):
            raise InputError(
                f"x must have shape (rows, {len(self.features)}), as transform gives it; got "
                f"{tuple(x.shape)}."
            )
        columns, noise = self.columns, torch.randn_like if self.training else None
        prepared = columns.prepared(x)
        parts = [columns.inputs(prepared, noise), columns.embeddings(prepared, noise)[0]]
        return torch.cat(parts, dim=1).to(torch.get_default_dtype())
