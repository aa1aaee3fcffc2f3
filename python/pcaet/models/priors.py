"""How strongly a volume is regularised."""

#: Each regulariser's weight, in standard deviations of the noise that one pass adds to a voxel.
#: More clears the vacuum better, and shrinks the light atoms.
STRENGTHS = {"tv": 0.45, "lasso": 0.5, "positivity": 0.0}
