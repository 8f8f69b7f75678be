"""Geometric medians by Weiszfeld's algorithm: of points, of measures, and of linear fits.

The geometric median of points x_i with masses m_i is the c that minimises sum m_i |x_i - c|.
Weiszfeld's step replaces c by the mean of the points with the weights m_i / |x_i - c|. So the
median is a weighted mean in which a far point counts for little, and the functions here return
those weights.
"""

from dataclasses import dataclass

import numpy as np

from dcbms.arrays import Floats
from dcbms.stats.arrowhead import Arrowhead
from dcbms.stats.linalg import floored_root

_MOST_STEPS = 2000
_TOLERANCE = 1e-9  # for a step, as a share of the typical distance
# Between the two middle fits of one coefficient, the total distance is all but flat. The steps
# crawl there, and any point is as good a median as the next.
_FLAT = 1e-3
_RIDGE = 1e-12  # lets a column be unknown to every subset


@dataclass(frozen=True)
class Median:
    """A geometric median, which is `weights @ points`."""

    weights: Floats  # (points,), summing to 1
    converged: bool


@dataclass(frozen=True)
class MedianFit(Median):
    """The median of several linear fits, and how far each is from it."""

    coefficients: Floats  # (columns,)
    distance: Floats  # (fits,)


def geometric_median(points: Floats, mass: Floats | None = None) -> Median:
    """Find the geometric median of `points` (count, dimension), each with a `mass` (count,).

    Weiszfeld's step divides by zero on a point and crawls near one, so the nearest point is tested
    directly: it is the median if the pull of the others is less than its own mass. From a point
    that is not, the step is Vardi and Zhang's. Of the medians of two points, the midpoint is taken.
    """
    if mass is None:
        mass = np.ones(len(points))
    points = points - np.median(points, axis=0)
    if points.shape[1] > len(points):  # the same distances in fewer coordinates
        points = np.asarray(np.linalg.qr(points.T, mode="r")).T
    lengths = np.linalg.norm(points, axis=1)
    typical = float(np.median(lengths))
    negligible = 1e-12 * typical
    weights = mass / np.maximum(lengths, typical or 1e-100)
    weights /= weights.sum()
    for _ in range(_MOST_STEPS):
        centre = weights @ points
        distance = np.linalg.norm(points - centre, axis=1)

        from_nearest = points - points[distance.argmin()]
        apart = np.linalg.norm(from_nearest, axis=1)
        at_nearest = apart <= negligible
        others = ~at_nearest
        nearest_mass = mass[at_nearest].sum()
        pull = float(np.linalg.norm((mass[others] / apart[others]) @ from_nearest[others]))
        if pull < nearest_mass * (1 - 1e-9):
            return Median(mass * at_nearest / nearest_mass, converged=True)

        on_point = distance.min() <= negligible
        new_weights = mass / np.where(at_nearest & on_point, np.inf, np.maximum(distance, 1e-300))
        new_weights /= new_weights.sum()
        if on_point:
            stay = min(1.0, nearest_mass / pull)
            new_weights = (1 - stay) * new_weights + stay * weights
        weights = new_weights
        if np.linalg.norm(weights @ points - centre) <= _TOLERANCE * typical:
            return Median(weights, converged=True)
    return Median(weights, converged=False)


def median_of_measures(means: Floats, covariances: Floats, mass: Floats) -> Median:
    """Find the median of normal distributions in the RKHS of a Gaussian kernel (Theorem 3, part 3).

    The means are (count, dimension), in comparable units. The bandwidth h is the typical squared
    distance between draws from two of the distributions. With d the difference of two means, and
    B = I + (C1 + C2) / h, their kernel means' inner product is exp(-d' B^-1 d / 2h) / sqrt|B|.
    """
    count, dimension = means.shape
    first, second = np.triu_indices(count)
    differences = means[first] - means[second]
    traces = np.einsum("cii->c", covariances)
    squared_distances = (differences**2).sum(axis=1) + traces[first] + traces[second]
    bandwidth = max(np.median(squared_distances), 1e-300)
    inner_products = np.empty((count, count))
    for one in range(count):
        widened = np.eye(dimension) + (covariances[one] + covariances[one:]) / bandwidth
        difference = differences[first == one]
        solved = np.linalg.solve(widened, difference[..., None])[..., 0]
        form = (difference * solved).sum(axis=1) / bandwidth
        _, log_determinant = np.linalg.slogdet(widened)
        inner_products[one, one:] = np.exp(-(log_determinant + form) / 2)
        inner_products[one:, one] = inner_products[one, one:]
    # The rows of a square root are points with these inner products.
    return geometric_median(floored_root(inner_products, 0), mass)


def median_of_fits(fits: Floats, grams: Arrowhead) -> MedianFit:
    """Find the coefficients with the least total distance to `fits` (count, columns).

    The distance to a fit is the length of the difference in predictions on that fit's own rows,
    whose Gram matrix is in the stack `grams`, with the intercept first. So it is
    free of units, and a subset has no vote on what its rows cannot see, such as a level that it
    lacks. When all subsets have the same Gram matrix this is the Euclidean median in whitened
    coordinates.
    """
    mass, scale = _masses_and_scale(grams)
    grams, fits = grams.divided_by(scale), fits * scale

    def distances_from(centre: Floats) -> Floats:
        differences = fits - centre
        squares: Floats = (differences * grams.times(differences)).sum(axis=1)
        return np.sqrt(np.maximum(squares, 0))

    centre = np.median(fits, axis=0)
    distance = distances_from(centre)
    weights = np.full(len(fits), 1 / len(fits))
    converged = False
    for _ in range(_MOST_STEPS):
        typical = float(np.median(distance))
        if typical == 0:  # most of the fits are at the centre
            weights = (distance == 0) / (distance == 0).sum()
            converged = True
        if converged:
            break
        weights = mass / np.maximum(distance, 1e-6 * typical)
        weights /= weights.sum()
        gram = grams.weighted_sum(weights)
        pull = weights @ grams.times(fits - centre)
        unit = np.sqrt(np.maximum(gram.diagonal, 1e-300))
        ridged = gram.divided_by(unit).with_diagonal(np.full(len(unit), 1 + _RIDGE))
        step = ridged.solve(pull / unit) / unit
        centre = centre + step
        distance = distances_from(centre)
        rounding = 1e-28 * (centre @ gram.times(centre))
        step_size = np.sqrt(max(float(step @ gram.times(step) - rounding), 0)) / typical
        converged = bool(step_size <= 1e-6)
    return MedianFit(weights, converged or bool(step_size <= _FLAT), centre / scale, distance)


def _masses_and_scale(grams: Arrowhead) -> tuple[Floats, Floats]:
    """Return each fit's mass (count,), and each column's typical root mean square (columns,).

    A subset with extreme feature values would pull in proportion to them. Its mass caps that at the
    pull of values twice the typical size.
    """
    squares = grams.diagonal
    mean_squares = squares / np.maximum(squares[:, :1], 1e-300)
    ordered = np.sort(mean_squares, axis=0)
    count, zeros = len(ordered), (ordered <= 0).sum(axis=0)
    middle = np.minimum([(zeros + count - 1) // 2, (zeros + count) // 2], count - 1)
    typical = np.take_along_axis(ordered, middle, axis=0).mean(axis=0)  # of those over zero
    typical[zeros == count] = 1
    excess = (mean_squares / typical).max(axis=1) / 4
    return 1 / np.sqrt(np.maximum(excess, 1)), np.sqrt(typical)


def trim_weights(weights: Floats) -> Floats:
    """Drop the weights under half the typical one, as Minsker and others do for posteriors.

    A far point's weight falls as 1 / distance: that bounds its pull on a mean, not on a variance.
    """
    kept = np.where(weights >= 0.5 * np.median(weights), weights, 0)
    return np.asarray(kept / kept.sum())
