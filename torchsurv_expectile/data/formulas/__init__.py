"""Formulas: their text, their expressions and the columns that they stand for."""
