"""What strokes and objects have in common."""

WANTED_SIGNAL_TO_NOISE = 7.0  # the blur, in pixels, is about this over the ratio found
EDGE_SHARE = 0.74  # of the contrast at nearby edges: where an outline is drawn
SEED_SHARE = 1.5  # an object's highest pixel is this factor above the threshold, and its lowest at most as far below
LOWEST_SIGMAS = 2.5  # of the background's spread: what all its pixels must exceed
CLEAR_SIGMAS = 6  # of the same: what noise and grain never reach
LEAST_WINDOW = 15  # of the background, in pixels
WIDEST_DETAIL = 31  # the window that tells details from their background, before their size is known
MANY = 8  # objects, which are then no accident
SAMPLE = 1 << 16  # pixels from which a threshold is found
TOP = 99.5  # the percentile above which pixels are specks, and set no scale
ROUNDING = 1e-6  # what arithmetic leaves in a scaled image
TINY = 1e-9  # keeps a division from failing
