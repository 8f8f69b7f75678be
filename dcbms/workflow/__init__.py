"""The driver's steps: open, plan, fit, refit, update and predict."""
