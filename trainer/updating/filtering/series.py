"""The filter's steps for single series. Given their group's standard normals z, series are independent.

coefficients and states = mean + loading z + Normal(0, own)
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from trainer.array_types import Floats, Indices, Mask
from trainer.data.ingest.record_buffer import as_slice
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
        merged = []
        for own, other in zip(vars(self).values(), vars(others).values(), strict=True):
            merged.append(np.empty((len(is_other), *own.shape[1:]), own.dtype))
            merged[-1][~is_other], merged[-1][is_other] = own, other
        return type(self)(*merged)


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
    mean, own, loading = beliefs.mean.copy(), beliefs.own.copy(), beliefs.loading.copy()
    for state, decay in zip(states, fading.T.astype(np.float32), strict=True):
        mean[:, state] *= decay
        for values in (own[:, state], own[:, :, state], loading[:, state]):
            values *= decay[:, None]
    own[:, states, states] += state_variance * (1 - fading**2)
    return replace(beliefs, mean=mean, own=own, loading=loading)


def predict_eta(beliefs: Beliefs, member: Indices, design: Floats) -> Predicted:
    """Without the period's effect. `member` names each row's series."""
    own = as_slice(member)
    variance = np.einsum("rc,rc->r", _link(beliefs, member, design), design)
    return Predicted(
        group=beliefs.group[own],
        mean=np.einsum("rc,rc->r", beliefs.mean[own], design),
        variance=np.maximum(variance, 0),
        loading=np.einsum("rc,rcf->rf", design, beliefs.loading[own]),
    )


def condition(
    beliefs: Beliefs, member: Indices, design: Floats, loading: Floats, observed: Observed, change: Change
) -> Beliefs:
    """Take in each series' own row given z, and then what all rows said of z. `loading` is that of the rows' eta."""
    link, gain = np.zeros((2, *beliefs.mean.shape), np.float32)
    link[member] = _link(beliefs, member, design)
    gain[member] = link[member] * observed.precision[:, None]
    residual, of_eta = np.zeros(len(link)), np.zeros((len(link), len(change.kept)), np.float32)
    residual[member], of_eta[member] = observed.residual, loading

    # The new normals' loadings, and in a last column the step of the mean.
    maps = np.concatenate([change.root, change.mean[..., None]], axis=2, dtype=np.float32)
    moved = np.empty((*link.shape, maps.shape[2]), np.float32)
    for group, rows in by_group(beliefs.group):
        own = beliefs.loading[rows]
        found = (own.reshape(-1, own.shape[2]) @ maps[group, change.kept]).reshape(len(own), -1, maps.shape[2])
        found -= np.einsum("sc,sf->scf", gain[rows], of_eta[rows] @ maps[group])
        moved[rows] = found
    own = beliefs.own - np.einsum("sc,sd->scd", gain, link)
    for factor in range(change.dropped):
        own += np.einsum("sc,sd->scd", moved[..., factor], moved[..., factor])
    mean = (beliefs.mean + gain * residual[:, None] + moved[..., -1]).astype(np.float32)
    return replace(beliefs, mean=mean, own=own, loading=moved[..., change.dropped : -1])


def by_group(group: Indices) -> Iterator[tuple[int, slice | Indices]]:
    """Each group with the positions of its members, a bounded number at a time."""
    order = np.argsort(group, kind="stable")
    cuts = np.union1d(np.flatnonzero(np.diff(group[order])) + 1, np.arange(ROWS_AT_ONCE, len(order), ROWS_AT_ONCE))
    return ((int(group[rows[0]]), as_slice(rows)) for rows in np.split(order, cuts) if len(rows))


def _link(beliefs: Beliefs, member: Indices, design: Floats) -> Floats:
    """The covariance of coefficients and states with eta, given z."""
    return np.einsum("rcd,rd->rc", beliefs.own[as_slice(member)], design)
