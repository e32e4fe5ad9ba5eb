"""The search's settings, which the exported C shares. They cannot affect safety."""

STARTS = 4  # The most descents in one search.
DESCENT_STEPS = 12  # The most steps in one descent.
LINEARISED_STEPS = 3  # The most attempts at a linearised step before the search begins.
MOST_MISMATCH = 0.25  # The fraction by which such a step may differ from what the slopes predict.
BLEND_ROUNDS = 20  # Bisections for the blend of two tangent planes.
COMPASS_ROUNDS = 8  # Halvings of the step in the compass search for the least Q.
SHRINK = 0.2  # Each descent's longest step, as a fraction of that of the one before.

# The rest are fractions of the input box's width.
DIFFERENCE = 1e-7  # The step of a finite difference.
INSIDE = 1e-4  # How far inside the boundary a descent aims.
TOLERANCE = 3e-4  # A descent stops when it would gain less.
RING_GAP = 2e-3  # How much nearer than the best input the ring of probes lies.
LONGEST_LINEARISED = 0.05  # The longest linearised step.
FARTHEST = 1e6  # A reference farther from the box is drawn in, so that squares stay finite.
