"""The losses, the heads, the adaptive-L1 penalty and its proximal optimiser."""
