"""Splitting rows by group, and padding them to a few common sizes."""

import numpy as np

_LANES = 8  # float64s in the widest vector register
PART_ROWS, _PART_ENTRIES = 4096, 2**22


def rows_by_group(group: np.ndarray) -> dict[int, np.ndarray]:
    order = np.argsort(group, kind="stable")
    labels, starts = np.unique(group[order], return_index=True)
    return dict(zip(labels.tolist(), np.split(order, starts[1:]), strict=False))


def padded_size(count: int) -> int:
    """Rows of a matrix that fill whole vector registers are assembled much faster."""
    return max(-(-count // _LANES), 1) * _LANES


def strip_edges(size: int, count: int) -> list[int]:
    """The ends of so many strips of about equal size, which start at whole vector registers."""
    return [*(_LANES * (size * np.arange(count) // (_LANES * count))), size]


def bucket(count: int) -> int:
    """The next power of two: a few such shapes serve every request with few compilations."""
    return max(1 << (count - 1).bit_length(), 32)


def part_size(count: int, points: int, most: int = PART_ROWS) -> int:
    """How many of `count` targets to predict at once, if each has so many points."""
    return min(bucket(count), most, bucket(_PART_ENTRIES // points**2 + 1) // 2)


def rounded(count: int) -> int:
    """At most an eighth more, so that a compiled program serves other counts."""
    step = 1 << max(count.bit_length() - 4, 0)
    return -(-count // step) * step


def padded(rows: np.ndarray, size: int, each: int = 1) -> np.ndarray:
    """With −1 for padding. Where each row stands for several points, those of the points."""
    points = (each * rows[:, None] + np.arange(each, dtype=rows.dtype)).ravel()
    return np.pad(points, (0, each * (size - len(rows))), constant_values=-1)
