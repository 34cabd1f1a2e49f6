"""The two stages of a linear fit, the choice of λ, and standard errors."""
