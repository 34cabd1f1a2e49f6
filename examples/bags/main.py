"""The project's own Lightning CLI: fit, validate, test and predict."""

from model import SlideModel
from pytorch_lightning.cli import LightningCLI
from slides import Slides

if __name__ == "__main__":
    LightningCLI(SlideModel, Slides, save_config_callback=None)
