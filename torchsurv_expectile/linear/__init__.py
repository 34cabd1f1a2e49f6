"""From rows to coefficients. Each way of handling censoring has a folder of its own."""
