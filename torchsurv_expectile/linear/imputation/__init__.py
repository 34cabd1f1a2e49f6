"""Buckley-James imputation: censored rows completed from the residuals' own curve."""
