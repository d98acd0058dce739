"""Every criterion as its paper prints it: plain loops, and nothing shared with the package."""

import itertools
import math
from collections import Counter


def shares(weights):
    total = math.fsum(weights)
    return [weight / total for weight in weights if weight]


def shannon(weights):
    return -math.fsum(p * math.log(p) for p in shares(weights))


def exponential(weights):
    return math.fsum(p * math.exp(1 - p) for p in shares(weights))


def renyi(weights, alpha):
    return math.log(math.fsum(p**alpha for p in shares(weights))) / (1 - alpha)


def mean(part):
    return math.fsum(x * h for x, h in part) / sum(h for _, h in part)


def counts(part):
    return [h for _, h in part]


# A class is a list of (level, count). These take a class and the whole histogram, and are maximised.
def _li(part, whole, origin=0):
    mu = mean(part) - origin
    return -math.fsum((x - origin) * h * math.log((x - origin) / mu) for x, h in part if x > origin) / sum(
        counts(whole)
    )


def _brink(part, whole):
    shift = 1 - whole[0][0] if whole[0][0] <= 0 else 0
    mu = mean(part) + shift
    terms = (h * (mu * math.log(mu / (x + shift)) + (x + shift) * math.log((x + shift) / mu)) for x, h in part)
    return -math.fsum(terms) / sum(counts(whole))


def _scatter(part):
    mu = mean(part)
    return math.fsum(h * (x - mu) ** 2 for x, h in part)


def _min_error(part, whole):
    share = sum(counts(part)) / sum(counts(whole))
    return share * (math.log(share) - math.log(_scatter(part) / sum(counts(part)) + 1 / 12) / 2)


CLASS_SCORES = {
    "kapur": lambda part, whole: shannon(counts(part)),
    "pal-global": lambda part, whole: exponential(counts(part)),
    "yen": lambda part, whole: -math.log(math.fsum(p * p for p in shares(counts(part)))),
    "renyi": lambda part, whole: renyi(counts(part), 0.5),
    "renyi:alpha=3": lambda part, whole: renyi(counts(part), 3),
    "tsallis": lambda part, whole: renyi(counts(part), 0.8),
    "masi": lambda part, whole: 2 * math.log(1 + shannon(counts(part)) / 2),
    "masi:r=1.2": lambda part, whole: -5 * math.log(1 - shannon(counts(part)) / 5),
    "otsu": lambda part, whole: -_scatter(part) / sum(counts(whole)),
    "li": lambda part, whole: _li(part, whole, min(0, whole[0][0])),
    "li:origin=min": lambda part, whole: _li(part, whole, whole[0][0]),
    "brink": _brink,
    "min-error": _min_error,
}
MINIMISED = ("otsu", "li", "li:origin=min", "brink")


def partition_scores(whole, class_score, classes):
    """Every partition's total, by its thresholds, in rising order."""
    totals = {}
    for cuts in itertools.combinations(range(1, len(whole)), classes - 1):
        parts = [whole[a:b] for a, b in itertools.pairwise((0, *cuts, len(whole)))]
        totals[tuple(part[-1][0] for part in parts[:-1])] = math.fsum(class_score(part, whole) for part in parts)
    return totals


def _pun(low, high):
    whole = sum(counts(low + high))
    p = [[h / whole for h in counts(part)] for part in (low, high)]
    total = shannon(counts(low + high))
    return sum(-sum(q * math.log(q) for q in side) / total * math.log(sum(side)) / math.log(max(side)) for side in p)


def _tsallis(low, high, q):
    a, b = ((1 - sum(p**q for p in shares(counts(part)))) / (q - 1) for part in (low, high))
    return a + b + (1 - q) * a * b


def shannon_fuzziness(u):
    return shannon([u, 1 - u])


def exponential_fuzziness(u):
    return u * math.exp(1 - u) + (1 - u) * math.exp(u)


def _huang(low, high, fuzziness):
    span = high[-1][0] - low[0][0]
    terms = (h * fuzziness(1 / (1 + abs(x - mean(part)) / span)) for part in (low, high) for x, h in part)
    return -math.fsum(terms) / sum(counts(low + high))


def _shanbhag(low, high):
    def information(side):
        p = [h / sum(counts(low + high)) for h in side]
        return -sum(p[i] * math.log(1 - sum(p[:i]) / (2 * sum(p))) for i in range(len(p))) / (2 * sum(p))

    return -abs(information(counts(low)) - information(counts(high)[::-1]))


def _johannsen(low, high):
    if len(low) == 1:
        return -math.inf
    own = low[-1][1]
    sides = sum(counts(low[:-1])), sum(counts(high))
    return -sum(math.log(own + rest) - (own * math.log(own) + rest * math.log(rest)) / (own + rest) for rest in sides)


def _ght(low, high, nu, tau, kappa, omega):
    total = 0
    for part, weight in ((low, omega), (high, 1 - omega)):
        w, d = sum(counts(part)), _scatter(part)
        p = w / sum(counts(low + high))
        v = (p * nu * tau**2 + d) / (p * nu + w)
        total += -d / v - w * math.log(v) + 2 * (w + kappa * weight) * math.log(w)
    return total


# These take the two classes, and are maximised.
CUT_SCORES = {
    "pun": _pun,
    "tsallis:q=2": lambda low, high: _tsallis(low, high, 2),
    "tsallis:q=0.3": lambda low, high: _tsallis(low, high, 0.3),
    "huang": lambda low, high: _huang(low, high, shannon_fuzziness),
    "huang:entropy=exponential": lambda low, high: _huang(low, high, exponential_fuzziness),
    "shanbhag": _shanbhag,
    "johannsen": _johannsen,
    "percentile:percent=30": lambda low, high: -abs(sum(counts(low)) / sum(counts(low + high)) - 0.3),
    "ght:nu=50,tau=3,kappa=20,omega=0.2": lambda low, high: _ght(low, high, 50, 3, 20, 0.2),
}


def _first_reaching(whole, share):
    total = sum(counts(whole))
    return next(i for i in range(len(whole)) if sum(counts(whole[: i + 1])) / total >= share - 1e-13)


def _entropy_below(whole, i):
    return -math.fsum(p * math.log(p) for p in shares(counts(whole))[: i + 1])


def _pun_anisotropy(whole):
    a = _entropy_below(whole, _first_reaching(whole, 0.5)) / shannon(counts(whole))
    return whole[min(_first_reaching(whole, max(a, 1 - a)), len(whole) - 2)][0]


def _kapur_anisotropy(whole):
    share = list(itertools.accumulate(shares(counts(whole))))[:-1]
    g = [_entropy_below(whole, i) / (p * shannon(counts(whole))) - 1 for i, p in enumerate(share)]
    crossings = [i for i in range(len(g) - 1) if g[i] * g[i + 1] < 0]
    if not crossings:
        return None
    i = min(crossings, key=lambda i: abs(share[i] - 0.5))
    return whole[i if abs(g[i]) <= abs(g[i + 1]) else i + 1][0]


def _isodata(whole):
    for t in range(whole[0][0], whole[-1][0]):
        if t <= (mean([c for c in whole if c[0] <= t]) + mean([c for c in whole if c[0] > t])) / 2 < t + 1:
            return t


def _moments(whole):
    m1, m2, m3 = (mean([(x**k, h) for x, h in whole]) for k in (1, 2, 3))
    c0, c1 = (m1 * m3 - m2 * m2) / (m2 - m1 * m1), (m1 * m2 - m3) / (m2 - m1 * m1)
    z0, z1 = ((-c1 + sign * math.sqrt(c1 * c1 - 4 * c0)) / 2 for sign in (-1, 1))
    return whole[_first_reaching(whole, (z1 - m1) / (z1 - z0))][0]


def _sahoo(whole):
    scores = [lambda part, _, a=alpha: renyi(counts(part), a) for alpha in (0.5, 2)] + [CLASS_SCORES["kapur"]]
    t1, t2, t3 = sorted(max(totals := partition_scores(whole, score, 2), key=totals.get)[0] for score in scores)
    b1, b2, b3 = {(True, False): (0, 1, 3), (False, True): (3, 1, 0)}.get((t2 - t1 <= 5, t3 - t2 <= 5), (1, 2, 1))
    p1, p3 = (sum(h for x, h in whole if x <= t) / sum(counts(whole)) for t in (t1, t3))
    w = p3 - p1
    return math.floor(t1 * (p1 + w * b1 / 4) + t2 * w * b2 / 4 + t3 * (1 - p3 + w * b3 / 4) + 1e-10)


def _triangle(whole):
    h = Counter(dict(whole))
    low, high = max(0, whole[0][0] - 1), min(255, whole[-1][0] + 1)
    peak = max(whole, key=lambda cell: cell[1])[0]
    end, step = (low, 1) if peak - low >= high - peak else (high, -1)
    depth = {x: h[peak] * abs(x - end) - abs(peak - end) * (h[x] - h[end]) for x in range(end, peak + step, step)}
    return max(depth, key=depth.get) - step


def _smoothed_to_two_peaks(h):
    for _ in range(10000):
        peaks = [i for i in range(1, len(h) - 1) if h[i - 1] < h[i] > h[i + 1]]
        if len(peaks) == 2:
            return h, peaks
        h = [(a + b + c) / 3 for a, b, c in zip([0, *h], h, [*h[1:], 0], strict=False)]


def _minimum(whole):
    h, _ = _smoothed_to_two_peaks([dict(whole).get(x, 0) for x in range(256)])
    return next(i for i in range(1, 255) if h[i - 1] > h[i] <= h[i + 1])


def _intermodes(whole):
    _, peaks = _smoothed_to_two_peaks([dict(whole).get(x, 0) for x in range(whole[0][0], whole[-1][0] + 1)])
    return whole[0][0] + sum(peaks) // 2


# These name a threshold outright.
RULES = {
    "pun-anisotropy": _pun_anisotropy,
    "kapur-anisotropy": _kapur_anisotropy,
    "isodata": _isodata,
    "mean": lambda whole: math.floor(mean(whole)),
    "moments": _moments,
    "renyi-sahoo": _sahoo,
    "triangle": _triangle,
    "minimum": _minimum,
    "intermodes": _intermodes,
}


# From here on an image is a list of rows, with None for a pixel that is left out.
def cooccurrence(image, twice=False):
    pairs = Counter()
    for y, row in enumerate(image):
        for x, value in enumerate(row):
            near = [row[x + 1] if x + 1 < len(row) else None, image[y + 1][x] if y + 1 < len(image) else None]
            pairs.update((value, other) for other in (near if twice else set(near)) if None not in (value, other))
    return pairs


def quadrants(pairs, t):
    """A, B, C and D."""
    places = ((False, False), (False, True), (True, True), (True, False))
    return [[n for (i, j), n in pairs.items() if (i > t, j > t) == place] for place in places]


def relative_entropy(pairs, t, low, high):
    below, above = t - low + 1, high - t
    areas = below * below, below * above, above * above, below * above
    masses = [sum(cells) / pairs.total() for cells in quadrants(pairs, t)]
    return sum(mass * math.log(mass / area) for mass, area in zip(masses, areas, strict=True) if mass)


def window(image, y, x, radius=1):
    def at(row, column):
        return image[min(max(row, 0), len(image) - 1)][min(max(column, 0), len(image[0]) - 1)]

    return [at(y + down, x + right) for down in range(-radius, radius + 1) for right in range(-radius, radius + 1)]


def busyness(image, y, x, measure, radius=1):
    near, centre = window(image, y, x, radius), image[y][x]
    if measure == "deviation":
        return math.sqrt(busyness(image, y, x, "variance", radius))
    if measure == "variance":
        present = [(value, 1) for value in near if value is not None]
        return _scatter(present) / len(present)
    a, b, c, d, _, f, g, h, i = (centre if value is None else value for value in near)
    if measure == "gradient":
        return math.hypot(c + 2 * f + i - a - 2 * d - g, g + 2 * h + i - a - 2 * b - c)
    return int("".join(str(int(value >= centre)) for value in (a, b, c, f, i, h, g, d)), 2)


def pixels(image):
    return [(y, x, value) for y, row in enumerate(image) for x, value in enumerate(row) if value is not None]


def quweider_score(image, measure, radius=1):
    busy = {}
    for y, x, value in pixels(image):
        busy.setdefault(value, []).append(busyness(image, y, x, measure, radius))
    m = {value: sum(found) / len(found) for value, found in busy.items()}
    floor = min(value for value in m.values() if value > 0)

    def score(part, whole):
        g = {x: h * (x - min(0, whole[0][0])) for x, h in part}
        return -sum(w / sum(g.values()) * math.log(w / sum(g.values()) / max(m[x], floor)) for x, w in g.items() if w)

    return score


def abutaleb(image, t):
    cells = Counter()
    for y, x, value in pixels(image):
        near = [other for other in window(image, y, x) if other is not None]
        cells[value, math.floor(sum(near) / len(near) + 0.5)] += 1
    scores = []
    for s in {j for _, j in cells}:
        corner = [n for (i, j), n in cells.items() if i <= t and j <= s]
        if corner:
            scores.append(shannon(corner) + shannon([n for (i, j), n in cells.items() if i > t or j > s]))
    return max(scores)
