"""The study of Ciuperca, "Right-censored models by the expectile method", run again."""
