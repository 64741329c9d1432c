"""Losses, the penalty, the solvers and the path driver, on plain arrays."""
