"""Logistic and Poisson fits: each Newton step is a weighted linear fit of a working target."""
