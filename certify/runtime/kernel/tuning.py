"""The search's settings, which the exported C shares. They cannot affect safety."""

STARTS = 4
DESCENT_STEPS = 12
GLANCES = 3
MOST_BEND = 0.25  # The share by which a glance may differ from what the slopes predict.
BLEND_ROUNDS = 20
POLISH_ROUNDS = 8
SHRINK = 0.2  # Each descent's longest step, over that of the one before.
# The rest are shares of the input box's width.
DIFFERENCE = 1e-7  # The step of a finite difference.
INSIDE = 1e-4  # How far inside the boundary a descent aims.
TOLERANCE = 3e-4  # A descent stops when it would gain less.
RING_GAP = 2e-3  # How much nearer than the best input the ring lies.
SHORT = 0.05  # The longest step of a glance.
FARTHEST = 1e6  # A reference farther from the box is drawn in, so that squares stay finite.
