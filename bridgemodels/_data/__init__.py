"""Frames and formulas to numbers. The only floor that imports patsy."""
