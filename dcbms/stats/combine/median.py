"""Geometric medians by Weiszfeld's algorithm: of points, of measures, and of linear fits."""

from dataclasses import dataclass

import numpy as np

from dcbms.arrays import Floats

_MOST_STEPS = 2000
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Median:
    """The median is `weights @ points`."""

    weights: Floats
    converged: bool


def geometric_median(points: Floats, mass: Floats | None = None) -> Median:
    """The point with the least total distance to `points` (count, dimension), each with a `mass`.

    Weiszfeld's step divides by zero on a point and crawls near one, so the nearest point is tested
    directly: it is the median if the pull of the others is less than its own mass. From a point
    that is not, the step is Vardi and Zhang's. Of the medians of two points, the midpoint is taken.
    """
    mass = np.ones(len(points)) if mass is None else mass
    points = points - np.median(points, axis=0)
    if points.shape[1] > len(points):  # the same distances in fewer coordinates
        points = np.asarray(np.linalg.qr(points.T, mode="r")).T
    typical = float(np.median(np.linalg.norm(points, axis=1)))
    near = 1e-12 * typical
    weights = mass / np.maximum(np.linalg.norm(points, axis=1), typical or 1e-100)
    weights /= weights.sum()
    for _ in range(_MOST_STEPS):
        centre = weights @ points
        distance = np.linalg.norm(points - centre, axis=1)
        offsets = points - points[distance.argmin()]
        apart = np.linalg.norm(offsets, axis=1)
        same = apart <= near
        pull = float(np.linalg.norm((mass[~same] / apart[~same]) @ offsets[~same]))
        if pull < mass[same].sum() * (1 - 1e-9):
            return Median(mass * same / mass[same].sum(), True)
        on_point = distance.min() <= near
        step = mass / np.where(same & on_point, np.inf, np.maximum(distance, 1e-300))
        step /= step.sum()
        if on_point:
            stay = min(1.0, mass[same].sum() / pull)
            step = (1 - stay) * step + stay * weights
        weights = step
        if np.linalg.norm(weights @ points - centre) <= _TOLERANCE * typical:
            return Median(weights, True)
    return Median(weights, False)


def median_of_measures(means: Floats, covariances: Floats, mass: Floats) -> Median:
    """The median of normal distributions in the RKHS of a Gaussian kernel (Theorem 3, part 3).

    Inner products of their kernel means have a closed form. The bandwidth is the typical distance
    between draws from two of them. Means are (count, dimension), in comparable units.
    """
    count, dimension = means.shape
    first, second = np.triu_indices(count)
    gaps = means[first] - means[second]
    spread = np.einsum("cii->c", covariances)
    bandwidth = max(np.median((gaps**2).sum(axis=1) + spread[first] + spread[second]), 1e-300)
    products = np.empty((count, count))
    for one in range(count):
        widened = np.eye(dimension) + (covariances[one] + covariances[one:]) / bandwidth
        gap = gaps[first == one]
        form = (gap * np.linalg.solve(widened, gap[..., None])[..., 0]).sum(axis=1) / bandwidth
        products[one, one:] = products[one:, one] = np.exp(
            -(np.linalg.slogdet(widened)[1] + form) / 2
        )
    values, vectors = np.linalg.eigh(products)
    return geometric_median(vectors * np.sqrt(np.maximum(values, 0)), mass)


@dataclass(frozen=True)
class MedianFit(Median):
    coefficients: Floats
    distance: Floats  # (fits,)


def median_of_fits(fits: Floats, grams: Floats) -> MedianFit:
    """The coefficients with the least total distance to `fits` (count, columns).

    The distance to a fit is the length of the difference in predictions on that fit's own rows,
    whose Gram matrix is in `grams` (count, columns, columns). So it is free of units, and a subset
    has no vote on what its rows cannot see, such as a level that it lacks. When all subsets have
    the same Gram matrix this is the Euclidean median in whitened coordinates.
    """
    count, width = fits.shape
    # A subset with wild feature values would pull in proportion to them: cap it at a typical pull.
    sizes = np.einsum("cii->ci", grams)
    per_row = sizes / np.maximum(sizes[:, :1], 1e-300)
    usual = np.array([np.median(c[c > 0]) if c.any() else 1.0 for c in per_row.T])
    mass = 1 / np.sqrt(np.maximum((per_row / usual).max(axis=1) / 4, 1))
    scale = np.sqrt(usual)
    grams, fits = grams / scale / scale[:, None], fits * scale

    def distances(centre: Floats) -> Floats:
        gaps = fits - centre
        squares: Floats = (gaps * (grams @ gaps[..., None])[..., 0]).sum(axis=1)
        return np.sqrt(np.maximum(squares, 0))

    centre = np.median(fits, axis=0)
    distance, converged = distances(centre), False
    weights = np.full(count, 1 / count)
    for _ in range(_MOST_STEPS):
        typical = float(np.median(distance))
        if converged or typical == 0:
            weights = weights if typical else (distance == 0) / (distance == 0).sum()
            converged = True
            break
        weights = mass / np.maximum(distance, 1e-6 * typical)
        weights /= weights.sum()
        gram = np.tensordot(weights, grams, 1)
        unit = np.sqrt(np.maximum(np.diag(gram), 1e-300))
        pull = weights @ (grams @ (fits - centre)[..., None])[..., 0]
        step = (
            np.linalg.solve(gram / unit / unit[:, None] + 1e-12 * np.eye(width), pull / unit) / unit
        )
        centre = centre + step
        distance = distances(centre)
        rounding = 1e-28 * (centre @ gram @ centre)
        converged = bool(step @ gram @ step <= (1e-6 * typical) ** 2 + rounding)
    return MedianFit(weights, converged, centre / scale, distance)


def trimmed(weights: Floats) -> Floats:
    """Without the weights under half the typical one (as Minsker and others do for posteriors).

    A far point's weight falls as 1 / distance: that bounds its pull on a mean, not on a variance.
    """
    kept = np.where(weights >= 0.5 * np.median(weights), weights, 0)
    return np.asarray(kept / kept.sum())
