"""Augmented weighting: its working models, its curve φ, and the linear fit on its loss."""
