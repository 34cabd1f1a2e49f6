"""Outcomes, Kaplan-Meier curves, weights, horizons and imputation."""
