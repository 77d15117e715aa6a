"""Steering which of XLA's operations share a kernel."""

from typing import TypeVar

import jax
from jax import Array, lax

Arrays = TypeVar("Arrays")


def barrier(arrays: Arrays) -> Arrays:
    """The same values, computed once and in memory of their own.

    XLA would repeat their work in each fusion that reads them, and write them over an input of the same shape. On a CPU
    that overlap sends the loop down its scalar path, which is five times slower.
    """
    return jax.tree.map(lambda array: lax.optimization_barrier(array[None])[0], arrays)


def transpose(array: Array) -> Array:
    """The transpose, made once. Left to itself, XLA has every reader stride through the original."""
    return lax.optimization_barrier(array.T.ravel()).reshape(array.shape[::-1])
