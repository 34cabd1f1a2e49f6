"""The paper's two stages, the choice of λ and standard errors, for any method's loss."""
