"""The search of `Router._active` as one loop over each row's distances, with the same result."""

import numba
import numpy as np


@numba.njit(nogil=True, error_model="numpy")
def active(
    squared: np.ndarray, first: np.ndarray, neighbours: np.ndarray, floor: float, reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`squared` (n, P) is least at `first`. `neighbours` (8, P) are each anchor's nearest."""
    (n, anchors), few = squared.shape, len(neighbours)
    rows, patches = np.empty(squared.size, np.intp), np.empty(squared.size, np.intp)
    gaps, near, smallest = np.empty(squared.size), np.empty(anchors + 1, np.intp), np.empty(few)
    found = 0
    for i in range(n):
        row = squared[i]
        least = row[first[i]]
        bound = least
        for j in neighbours[:, first[i]]:
            bound = max(bound, row[j])
        limit, count = least + reach * (bound - least + floor), 0
        for j in range(anchors):
            count += row[j] <= limit
        if count == 1:
            rows[found], patches[found], gaps[found] = i, first[i], 0.0
            found += 1
            continue
        bound, count = max(bound, limit), 0
        for j in range(anchors):
            if row[j] <= bound:
                near[count] = j
                count += 1
        smallest[:] = np.inf
        for j in near[:count]:  # an insertion sort, of which only the first few are kept
            value = row[j]
            for place in range(few):
                smallest[place], value = min(smallest[place], value), max(smallest[place], value)
        unit = reach * (smallest[-1] - least + floor)
        for j in near[:count]:
            gap = (row[j] - least) / unit
            if row[j] <= limit and gap < 1:
                rows[found], patches[found], gaps[found] = i, j, gap
                found += 1
    return rows[:found].copy(), patches[:found].copy(), gaps[:found].copy()
