"""``fit_linear``, and fitted models: predict, summarise, save and load."""
