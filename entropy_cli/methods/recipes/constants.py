"""What strokes and objects have in common."""

WANTED_SIGNAL_TO_NOISE = 7.0  # the blur, in pixels, is about this over the ratio found
EDGE_SHARE = 0.74  # of the contrast at nearby edges: where an outline is drawn
SEED_SHARE = 1.5  # of the threshold: what an object's highest pixel must exceed
LOWEST_SIGMAS = 2.5  # of the background's spread: what all its pixels must exceed
LEAST_WINDOW = 15  # of the background, in pixels
SAMPLE = 1 << 16  # pixels from which a threshold is found
TOP = 99.5  # the percentile above which pixels are specks, and set no scale
TINY = 1e-9  # keeps a division from failing
