"""Counts of what jobs asked of the devices."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace


@dataclass
class Usage:
    device_calls: int = 0  # one after another, each waiting for the last one's results
    padded_lanes: float = 0.0
    uploaded_bytes: int = 0
    work: Counter[int] = field(default_factory=Counter)  # real lanes, by device

    def add_work(self, by_device: Iterable[int]) -> None:
        self.work.update(dict(enumerate(map(int, by_device))))

    @classmethod
    def side_by_side(cls, usages: Iterable["Usage"]) -> "Usage":
        """Of jobs that ran at the same time, so that only the longest chain of calls counts."""
        total = cls()
        for usage in usages:
            total.device_calls = max(total.device_calls, usage.device_calls)
            total.padded_lanes += usage.padded_lanes
            total.uploaded_bytes += usage.uploaded_bytes
            total.work.update(usage.work)
        return total

    @classmethod
    def in_turn(cls, usages: Sequence["Usage"]) -> "Usage":
        """Of runs that followed one another."""
        return replace(cls.side_by_side(usages), device_calls=sum(u.device_calls for u in usages))

    def statistics(self) -> dict[str, float]:
        real, padded = self.work.total(), round(self.padded_lanes)
        return {
            "device_calls": self.device_calls,
            "lanes": real + padded,
            "padded_lanes": padded,
            "uploaded_bytes": self.uploaded_bytes,
            "least_device_share": min(self.work.values()) / real if real else 1.0,
        }
