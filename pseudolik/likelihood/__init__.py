"""Normal tails, a relation's likelihood, and a pair's."""
