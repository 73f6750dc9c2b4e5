"""Sub-likelihoods, their maxima, and the average."""
