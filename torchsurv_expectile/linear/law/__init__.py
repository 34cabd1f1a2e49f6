"""The fitted law: censored rows completed from a smooth law. Start at ``_method.py``."""
