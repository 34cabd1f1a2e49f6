"""The exact solver, the λ path and its tuning, and standard errors."""
