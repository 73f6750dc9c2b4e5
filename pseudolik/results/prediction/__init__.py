"""What a fit says of relations: predictions, marginal effects and simulations."""
