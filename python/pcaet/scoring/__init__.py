"""Comparing atoms with the truth, and two halves of a series with each other."""
