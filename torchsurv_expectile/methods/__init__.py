"""The ways of handling censoring, one class each, and the options that choose among them."""
