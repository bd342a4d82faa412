"""The paper's inventory example, solved exactly on the 0.1 lattice."""

import numpy as np


def inventory_table(backlog, horizon=10):
    """Return the lattice, the cost-to-go [stage, state], and each stage's order-up-to level."""
    lowest = -100 if backlog else 0
    tenths = np.arange(lowest, 151)
    left = tenths[:, None] - np.arange(100)
    now = 0.4 * np.maximum(-left, 0) + 0.02 * np.maximum(left, 0)
    reached = left if backlog else np.maximum(left, 0)
    values, levels = [np.zeros(len(tenths))], []
    for _ in range(horizon):
        ahead = np.where(reached >= lowest, values[0][np.maximum(reached - lowest, 0)], np.inf)
        total = 0.2 * tenths + (now + ahead).mean(axis=1)
        values.insert(0, np.minimum.accumulate(total[::-1])[::-1] - 0.2 * tenths)
        levels.insert(0, tenths[total.argmin()] / 10)
    return tenths / 10, np.array(values[:-1]), levels
