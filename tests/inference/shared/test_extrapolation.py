import numpy as np

from trainer.inference.shared.extrapolation import Trail

OPTIMUM = np.array([1.0, -2.0, 0.5])


def walk(slopes, extrapolating):
    """Ten epochs of a linear problem."""
    trail, point = Trail.empty(3), np.zeros(3)
    for epoch in range(10):
        step = slopes @ (OPTIMUM - point)
        trail = trail.after(point, step)
        point = point + (trail.extrapolated(np.ones(3)) if extrapolating and epoch else step)
    return trail, np.abs(point - OPTIMUM).max()


def test_it_finds_the_end_of_a_ridge_that_plain_steps_creep_along():
    ridge = np.array([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]])
    assert walk(ridge, extrapolating=False)[1] > 0.5
    assert walk(ridge, extrapolating=True)[1] < 0.01


def test_it_does_not_go_back_to_a_saddle():
    trail, _ = walk(np.diag([-0.2, 1.0, 1.0]), extrapolating=False)
    assert trail.extrapolated(np.ones(3)) is None
