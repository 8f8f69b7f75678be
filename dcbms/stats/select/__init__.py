"""Model selection on one set of moments: priors, scores and searches."""
