"""A compiled form of `Router._active`, the search for each row's patches, with the same result."""

import numba
import numpy as np


@numba.njit(nogil=True, error_model="numpy")
def active(
    squared: np.ndarray, first: np.ndarray, neighbours: np.ndarray, floor: float, reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row, the patch and gap / `reach` of each pair for which that is under one.

    `squared` (n, P) holds the squared distances to the anchors, and `first` (n,) the nearest anchor
    to each row. `neighbours` (8, P) holds the anchors nearest to each anchor.
    """
    n, anchors = squared.shape
    few = len(neighbours)
    rows = np.empty(squared.size, np.intp)
    patches = np.empty(squared.size, np.intp)
    gaps = np.empty(squared.size)
    near = np.empty(anchors + 1, np.intp)
    smallest = np.empty(few)
    found = 0
    for i in range(n):
        row = squared[i]
        least = row[first[i]]
        bound = least
        for j in neighbours[:, first[i]]:
            bound = max(bound, row[j])
        limit = least + reach * (bound - least + floor)
        count = 0
        for j in range(anchors):
            count += row[j] <= limit
        if count == 1:
            rows[found] = i
            patches[found] = first[i]
            gaps[found] = 0.0
            found += 1
            continue
        bound = max(bound, limit)
        count = 0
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
                rows[found] = i
                patches[found] = j
                gaps[found] = gap
                found += 1
    return rows[:found].copy(), patches[:found].copy(), gaps[:found].copy()
