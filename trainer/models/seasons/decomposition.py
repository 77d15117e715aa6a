"""The part of some paths that comes back with the cycle: a classical decomposition, shrunk by how well years agree."""

import numpy as np
import scipy  # loads each of its slow parts on first use
from scipy.special import ndtr

from trainer.array_types import Floats, Indices, Mask
from trainer.models.seasons.cycle import Cycle

SLOPE_SD = 1.0  # of the ridge on prices and covariates
ONE_OFF = 3.0  # in sds of the noise: a year further than this from the median of three or more counts as the median
SMOOTHED = 5  # phases in the running median, which has under half the noise of one
PLAIN_DETAIL = 2.0  # in sds of the noise: a single phase that stands out further is kept, as Christmas week must be
ANY_SEASON, EACH_SEASON = 0.001, 0.25  # false discovery rates: that some paths have a season, and then which


def irregular_and_seasonal(cycle: Cycle, response: Floats, columns: Floats, prior: Floats, seen: Mask) -> Floats:
    """`response` (path x cell) less its trend, and less what `columns` (column x path x cell) explain.

    Their slopes come from the differences between years, so that a price that follows the season is not taken for it.
    """
    time = np.broadcast_to(np.arange(cycle.cells, dtype=np.float32) / cycle.length, response.shape)
    both = np.concatenate([time[None], columns, response[None]]) * seen
    within = _less_phase_means(cycle, both, seen).swapaxes(0, 1)
    products = (within @ within.mT).astype(np.float64)
    noise = products[:, -1, -1] / np.maximum(_years(cycle, seen) - 1, 0).sum(axis=1).clip(1) + 1e-4
    ridge = noise[:, None] / SLOPE_SD**2
    among = products[:, :-1, :-1] + ridge[..., None] * np.eye(len(both) - 1)
    slopes = np.linalg.solve(among, (products[:, :-1, -1] + ridge * np.append(0, prior))[..., None])[..., 0]
    left = both[-1] - np.einsum("kpc,pk->pc", both[:-1], slopes.astype(np.float32))
    return (left - _moving_average(cycle, left, seen)) * seen


def p_values(cycle: Cycle, paths: Floats, seen: Mask) -> Floats:
    """For each path, the chance that years without a season would agree as well as its years do.

    A walk's years can look alike. So a path is whitened by the autocorrelation of what differs between its years, and
    its cells count as fewer witnesses for any that is left (Bartlett 1935).
    """
    years = _years(cycle, seen)
    # Taking out the trend gave the years one mean where they overlap, so that mean is no evidence.
    seen = seen & np.tile(years > 1, cycle.cells // cycle.length)
    paths = (paths - (paths * seen).sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True).clip(1)) * seen
    paths = paths.astype(np.float32)
    noise = _less_phase_means(cycle, paths, seen)
    carried = (noise[:, 1:] * noise[:, :-1]).sum(axis=1) / ((noise**2).sum(axis=1) + 1e-9)
    whitened = (paths - carried[:, None] * np.roll(paths, 1, axis=1)) * seen
    power = np.abs(scipy.fft.rfft(_less_phase_means(cycle, whitened, seen))) ** 2 + 1e-9
    alike = (cycle.cells - cycle.length) / 4 * (power**2).sum(axis=1) / power.sum(axis=1) ** 2
    pairs = (years * (years - 1)).sum(axis=1) / 2 / np.maximum(alike, 1)
    return ndtr(-np.arctanh(_correlation(cycle, whitened, seen)) * np.sqrt(np.maximum(pairs - 3, 0), dtype=np.float64))


def discoveries(p_value: Floats) -> Mask:
    """The paths that have a season, by the rule of Benjamini and Hochberg (1995): the more have, the less is asked.

    Chance agrees more often than a normal tail says, so the evidence that any path has one must clear a higher bar.
    """
    ordered, share = np.sort(p_value), np.arange(1, len(p_value) + 1) / len(p_value)
    if not (ordered <= ANY_SEASON * share**2).any():
        return np.zeros(len(p_value), bool)
    return p_value <= ordered[ordered <= EACH_SEASON * share].max()


def profiles_of(cycle: Cycle, paths: Floats, seen: Mask) -> Floats:
    """Each cell as the other years predict it, and then each phase as all years do.

    A fit thus sees the profile err as much as a forecast will. The mean of the years is split into its running median,
    which keeps a season's edges, and the detail around that. Each part is shrunk by its share of noise.
    """
    paths = _without_one_offs(cycle, paths, seen)
    # A further year without cells is left out last, and so gives the profile of all years.
    turns, real = (np.pad(cycle.by_turn(each), ((0, 0), (0, 1), (0, 0))) for each in (paths, seen))
    years = real.sum(axis=1, keepdims=True, dtype=np.float32) - real
    mean = (turns.sum(axis=1, keepdims=True) - turns) / years.clip(1)
    variance = (turns**2).sum(axis=(1, 2), keepdims=True) / real.sum(axis=(1, 2), keepdims=True).clip(1)
    signal = variance * _correlation(cycle, paths, seen)[:, None, None]
    noise = (variance - signal) / years.clip(1) + 1e-9

    smooth = scipy.ndimage.median_filter(mean, size=(1, 1, min(SMOOTHED, cycle.length // 8 * 2 + 1)), mode="wrap")
    detail, known = mean - smooth, years > 0
    usual = ((detail**2 - noise) * known).sum(axis=2, keepdims=True) / known.sum(axis=2, keepdims=True).clip(1)
    own = np.maximum(usual, detail**2 - PLAIN_DETAIL**2 * noise).clip(0)
    profile = smooth * signal / (signal + noise / 2) + detail * known * own / (own + noise)
    return profile.reshape(len(paths), cycle.cells + cycle.length)


def one_offs(cycle: Cycle, paths: Floats, slots: Indices) -> Floats:
    """The peaks and troughs of paths (path x slot) that one year had and two or more others did not.

    One that has not yet ended may be a new level, and is not counted.
    """
    member, slot = np.repeat(np.arange(len(paths)), len(slots)), np.tile(slots, len(paths))
    count, total = cycle.sums(member, slot, len(paths), [np.ones(paths.size), paths.ravel()])
    seen = count > 0
    left = irregular_and_seasonal(
        cycle, total / count.clip(1), np.zeros((0, *seen.shape), np.float32), np.zeros(0), seen
    )
    found, cell = left - _without_one_offs(cycle, left, seen), cycle.cell(slots)
    lasting = np.logical_and.accumulate(found[:, cell[-1] :: -1] != 0, axis=1)[:, ::-1]
    return found[:, cell] * ~lasting[:, cell]


def _correlation(cycle: Cycle, paths: Floats, seen: Mask) -> Floats:
    """Of two years' cells with one phase: the intraclass correlation, kept inside 0 and 1."""
    total, squares = (cycle.by_turn(each).sum(axis=1) for each in (paths, paths**2))
    products = (total**2 - squares).sum(axis=1)
    return np.clip(products / ((squares * (_years(cycle, seen) - 1)).sum(axis=1) + 1e-9), 1e-3, 0.999)


def _years(cycle: Cycle, seen: Mask) -> Floats:
    return cycle.by_turn(seen).sum(axis=1, dtype=np.float32)


def _less_phase_means(cycle: Cycle, paths: Floats, seen: Mask) -> Floats:
    turns = cycle.by_turn(paths)
    means = turns.sum(axis=-2, keepdims=True) / np.maximum(_years(cycle, seen), 1)[:, None]
    return (turns - means).reshape(paths.shape) * seen


def _moving_average(cycle: Cycle, paths: Floats, seen: Mask) -> Floats:
    """Over one whole cycle, so that it holds none of the season: at a path's ends, over its first or last."""
    total, count = (np.pad(np.cumsum(each, axis=1, dtype=np.float32), ((0, 0), (1, 0))) for each in (paths, seen))
    first, end = seen.argmax(axis=1)[:, None], cycle.cells - seen[:, ::-1].argmax(axis=1)[:, None]
    start = np.maximum(np.minimum(np.arange(cycle.cells) - cycle.length // 2, end - cycle.length), first)
    row = np.arange(len(paths))[:, None] * (cycle.cells + 1)
    start, stop = row + start, row + np.minimum(start + cycle.length, cycle.cells)
    return (total.take(stop) - total.take(start)) / np.maximum(count.take(stop) - count.take(start), 1)


def _without_one_offs(cycle: Cycle, paths: Floats, seen: Mask) -> Floats:
    years = _years(cycle, seen).astype(np.intp)[:, None]
    if years.max(initial=0) < 3:
        return paths
    turns, real = cycle.by_turn(paths), cycle.by_turn(seen)
    ordered = np.sort(np.where(real, turns, np.float32(1e9)), axis=1)
    median = sum(np.take_along_axis(ordered, at, axis=1) for at in (np.maximum(years - 1, 0) // 2, years // 2)) / 2
    gaps = np.where(real & (years >= 3), turns - median, 0)
    # The mean absolute deviation is 0.8 sd. The median itself is no witness.
    sd = np.abs(gaps).sum(axis=(1, 2), keepdims=True) / (
        0.8 * ((years - 1) * (years >= 3)).sum(axis=2, keepdims=True) + 1
    )
    return (turns - gaps * (np.abs(gaps) > ONE_OFF * sd)).reshape(paths.shape)
