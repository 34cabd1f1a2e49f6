"""Which patches of one bag move its prediction, by Captum's integrated gradients."""

import sys

from captum.attr import IntegratedGradients
from model import SlideModel
from slides import TUMOUR_PATCHES, invented

model = SlideModel.load_from_checkpoint(sys.argv[1], map_location="cpu").eval()
bags, _, _ = invented(20, seed=3)
bag = min(bags, key=lambda bag: model(bag[None]).item())[None]  # the worst prognosis

# The baseline has the same patches at an average grade, so the shares add up to the grades' effect.
baseline = bag.clone()
baseline[..., 0] = 0
shares = IntegratedGradients(model).attribute(bag, baseline)[0].sum(-1)

print(f"Predicted: {model(bag).exp().item():.2f} years")
print(f"At an average grade: {model(baseline).exp().item():.2f} years")
for patch in shares.abs().argsort(descending=True)[:5].tolist():
    kind = "tumour" if patch < TUMOUR_PATCHES else "other"
    print(f"Patch {patch:2} ({kind}) multiplies it by {shares[patch].exp():.2f}")
