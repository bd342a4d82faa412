"""A few joint outcomes that stand for many independent random numbers."""

import numpy as np
from ace_gym.envs import Floats
from scipy.stats import norm


def stratified_uniforms(count: int, size: int) -> Floats:
    """Return a Latin hypercube as (count, size): each column holds every stratum's middle once.

    NumPy never changes the stream of `RandomState`, so the table is the same in every version.
    """
    shuffle = np.random.RandomState(0).permutation
    return (np.column_stack([shuffle(count) for _ in range(size)]) + 0.5) / count


def standard_normals(count: int, size: int) -> Floats:
    """Return (count, size) rows with mean 0 and the identity as covariance, for count > size."""
    draws = norm.ppf(stratified_uniforms(count, size))
    left, _, right = np.linalg.svd(draws, full_matrices=False)
    return np.sqrt(count) * left @ right  # the nearest table with orthogonal columns
