"""How a posterior is held: on a grid, as weighted draws, or as MCMC chains."""
