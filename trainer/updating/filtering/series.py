"""The filter's steps for single series. Given their group's standard normals z, series are independent.

coefficients and states = mean + loading z + Normal(0, own)
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from trainer.array_types import Floats, Indices, Mask
from trainer.models.dynamics import Dynamics
from trainer.posterior.storage.states import Joint

ROWS_AT_ONCE = 1 << 13


@dataclass(frozen=True)
class Beliefs:
    """The posterior of some series' coefficients, followed by their states in one period."""

    group: Indices
    mean: Floats
    own: Floats  # the covariance given z
    loading: Floats

    @classmethod
    def of(cls, group: Indices, joint: Joint) -> Self:
        return cls(group, joint.mean, joint.covariance - joint.loading @ joint.loading.mT, joint.loading)

    @property
    def joint(self) -> Joint:
        return Joint(self.mean, self.own + self.loading @ self.loading.mT, self.loading)

    def among(self, others: Self, is_other: Mask) -> Self:
        """These series and the others, which take the places that `is_other` marks."""
        order = np.argsort(np.argsort(is_other, kind="stable"))
        pairs = zip(vars(self).values(), vars(others).values(), strict=True)
        return type(self)(*(np.concatenate(pair)[order] for pair in pairs))


class Predicted(NamedTuple):
    """Eta in some rows before they are seen: `mean + loading z + Normal(0, variance)`."""

    group: Indices
    mean: Floats
    variance: Floats
    loading: Floats


class Observed(NamedTuple):
    """What each row's site says of its predicted eta, once the series' own variance is added to the site's."""

    residual: Floats
    precision: Floats


class Change(NamedTuple):
    """How a period moved each group's normals: z = mean + root z', where z' is standard normal again."""

    mean: Floats  # group x factor
    root: Floats  # group x factor x new factor
    kept: Mask  # of the factors, those that series load on: all but the period's own
    dropped: int  # so many of the first new factors are no longer tracked


def predict_states(beliefs: Beliefs, dynamics: Dynamics, state_variance: Floats, periods: Indices) -> Beliefs:
    """Let each series' states fade over so many periods, and take in their innovations."""
    size, fading = beliefs.mean.shape[1], dynamics.fading(periods)
    states = np.arange(size - fading.shape[1], size)
    decay = np.ones_like(beliefs.mean)
    decay[:, states] = fading
    own = beliefs.own * decay[:, :, None] * decay[:, None, :]
    own[:, states, states] += state_variance * (1 - fading**2)
    return replace(beliefs, mean=beliefs.mean * decay, own=own, loading=beliefs.loading * decay[..., None])


def predict_eta(beliefs: Beliefs, member: Indices, design: Floats) -> Predicted:
    """Without the period's effect. `member` names each row's series."""
    variance = np.einsum("rc,rc->r", _link(beliefs, member, design), design)
    return Predicted(
        group=beliefs.group[member],
        mean=np.einsum("rc,rc->r", beliefs.mean[member], design),
        variance=np.maximum(variance, 0),
        loading=(design[:, None] @ beliefs.loading[member])[:, 0],
    )


def condition(
    beliefs: Beliefs, member: Indices, design: Floats, loading: Floats, observed: Observed, change: Change
) -> Beliefs:
    """Take in each series' own row given z, and then what all rows said of z. `loading` is that of the rows' eta."""
    link = _link(beliefs, member, design)
    gain = link * observed.precision[:, None].astype(np.float32)
    mean, own = beliefs.mean.copy(), beliefs.own.copy()
    mean[member] += gain * observed.residual[:, None]
    own[member] -= gain[:, :, None] * link[:, None, :]

    by_old_factor = np.zeros((*mean.shape, len(change.kept)), np.float32)
    by_old_factor[..., change.kept] = beliefs.loading
    by_old_factor[member] -= gain[:, :, None] * loading[:, None, :]
    moved = np.empty_like(by_old_factor)
    for group, rows in by_group(beliefs.group):
        flat = by_old_factor[rows].reshape(-1, len(change.kept))
        mean[rows] += (flat @ change.mean[group].astype(np.float32)).reshape(len(rows), -1)
        moved[rows] = (flat @ change.root[group].astype(np.float32)).reshape(len(rows), mean.shape[1], -1)
    dropped = moved[..., : change.dropped]
    return replace(
        beliefs,
        mean=mean,
        own=own + dropped * dropped.mT if change.dropped else own,
        loading=moved[..., change.dropped :],
    )


def by_group(group: Indices) -> Iterator[tuple[int, Indices]]:
    """Each group with the positions of its members, a bounded number at a time."""
    order = np.argsort(group, kind="stable")
    cuts = np.union1d(np.flatnonzero(np.diff(group[order])) + 1, np.arange(ROWS_AT_ONCE, len(order), ROWS_AT_ONCE))
    return ((int(group[rows[0]]), rows) for rows in np.split(order, cuts) if len(rows))


def _link(beliefs: Beliefs, member: Indices, design: Floats) -> Floats:
    """The covariance of coefficients and states with eta, given z."""
    return (beliefs.own[member] @ design[..., None])[..., 0]
