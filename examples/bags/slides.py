"""A data module for bags of vectors, such as the embedded patches of a tissue slide.

The cohort is invented. A few patches of each bag are tumour, and their first feature, the grade,
shortens survival. The other patches are noise.
"""

import pytorch_lightning as pl
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

import torchsurv_expectile as tse

FEATURES, TUMOUR_PATCHES = 8, 3


def invented(n, seed):
    """A list of bags of shape (patches, FEATURES), the events, and the times in years."""
    draws = torch.Generator().manual_seed(seed)
    grade, noise = torch.randn(2, n, generator=draws)
    lengths = torch.randint(6, 30, (n,), generator=draws).tolist()
    bags = [torch.randn(length, FEATURES, generator=draws) for length in lengths]
    for bag, own_grade in zip(bags, grade, strict=True):
        bag[:TUMOUR_PATCHES, 0] = own_grade
        bag[:TUMOUR_PATCHES, 1] += 5  # what marks a patch as tumour
    true = (0.7 - grade + 0.3 * noise).exp()
    censoring = 2 + 4 * torch.rand(n, generator=draws)
    return bags, true <= censoring, true.minimum(censoring)


def padded(rows):
    """A batch of (bags, event, time, weight). Shorter bags are filled with rows of zeros."""
    bags, *columns = zip(*rows, strict=True)
    return pad_sequence(list(bags), batch_first=True), *map(torch.stack, columns)


class Slides(pl.LightningDataModule):
    """Serves bags with their outcome up to the horizon, and its Kaplan-Meier weights.

    Args:
        n: The number of training bags. The validation and the test set have a third as many.
        batch_size: Bags in a batch.
    """

    def __init__(self, n: int = 600, batch_size: int = 32):
        super().__init__()
        self.n, self.batch_size = n, batch_size
        _, event, time = invented(n, seed=0)
        self.horizon = tse.restrict(event, time, horizon="auto")[1].max().item()

    def _loader(self, n, seed, shuffle=False):
        bags, event, time = invented(n, seed)
        event, time = tse.restrict(event, time, horizon=self.horizon)
        weight = tse.ipcw_weights(event, time)  # from the whole set, never from a batch
        rows = list(zip(bags, event, time, weight, strict=True))
        return DataLoader(rows, batch_size=self.batch_size, shuffle=shuffle, collate_fn=padded)

    def train_dataloader(self):
        return self._loader(self.n, seed=0, shuffle=True)

    def val_dataloader(self):
        return self._loader(self.n // 3, seed=1)

    def test_dataloader(self):
        return self._loader(self.n // 3, seed=2)

    def predict_dataloader(self):
        return self.test_dataloader()

    def state_dict(self):
        """A checkpoint keeps the horizon that it was trained for."""
        return {"horizon": self.horizon}

    def load_state_dict(self, state_dict):
        self.horizon = state_dict["horizon"]
