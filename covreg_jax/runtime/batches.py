"""The accelerator's path: lanes of many calls are dealt over the devices, and run under `vmap`.

A launch is one `shard_map` program. Each device loops over as many batches as it was dealt, so one
with no work computes nothing. The batches' width comes from a short ladder, since each width is
compiled, and follows the real work.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from covreg_jax.runtime.launches import Launch, Request
from covreg_jax.runtime.machine import batch_bytes
from covreg_jax.runtime.programs import LARGE, Program, first_of
from covreg_jax.runtime.residency import Residency

WIDTHS = (1, 4, 16, 64, 256, 1024)
_BATCHES_IN_A_LAUNCH = 8
_TOLERATED_PADDING = 0.2  # of a program's lanes so far
_SMALL_LANE_BYTES = 2**25  # as for matrices of up to 500 rows
# Guesses at what takes a GPU as long as one compilation: padded lanes, and batches in turn.
_COMPILING_BYTES, _COMPILING_BATCHES = 2**37, 4000
_SLOTS = 32  # data sets that can share a batch
_COHORT = 32

# A device's part of a launch: some lanes of each of some requests.
Assignment = list[tuple[Request, np.ndarray]]
Rows = list[jax.Array]  # one data set, packed


class Shape(NamedTuple):
    width: int
    batches: int
    slots: int


@dataclass
class _History:
    """What one program has been given in this run."""

    shapes: set[Shape] = field(default_factory=set)
    lanes: int = 0
    padded: int = 0
    waited: int = 0  # batches that a wider one would have spared


class Batches:
    threads = 1

    def __init__(self, residency: Residency) -> None:
        self._residency, self._devices = residency, jax.local_devices()
        self._mesh, self._bytes = Mesh(np.array(self._devices), ("lanes",)), batch_bytes()
        self._histories: dict[Program, _History] = {}
        self._next = 0  # the device that is dealt to first, so that odd lanes even out

    def cohorts(self, jobs: int) -> tuple[int, int]:
        """Two groups of jobs take turns, so that the host's work overlaps the devices'."""
        return 2, min(-(-jobs // 2), _COHORT)

    def launches(self, requests: list[Request]) -> list[Launch]:
        by_program: dict[Program, dict[int, list[Request]]] = {}
        for request in requests:
            by_data = by_program.setdefault(request.program, {})
            by_data.setdefault(id(request.call.data), []).append(request)
            request.usage.add_work([0] * len(self._devices))
        return [
            launch
            for program, by_data in by_program.items()
            for launch in self._of_program(program, list(by_data.values()))
        ]

    def _of_program(self, program: Program, by_data: list[list[Request]]) -> list[Launch]:
        history, count = self._histories.setdefault(program, _History()), len(self._devices)
        shared = len(by_data) > 1 or any(shape.slots > 1 for shape in history.shapes)
        if shared and 0 < program.data.size <= LARGE:  # larger data have a device to themselves
            parts = [by_data[k : k + _SLOTS] for k in range(0, len(by_data), _SLOTS)]
            slots, hands = _SLOTS, [hand for part in parts for hand in _dealt(part, count)]
        else:
            total = sum(request.lanes for requests in by_data for request in requests)
            slots, hands = 1, []
            for requests in by_data:
                devices = -(-count * sum(request.lanes for request in requests) // total)
                hands += _dealt([requests], devices)
        hands = [hand for hand in hands if hand]
        shape = self._shape(program, history, np.array([_lanes(hand) for hand in hands]), slots)
        cut = [_cut(hand, shape.width * shape.batches) for hand in hands]
        hands = [each[k] for k in range(max(map(len, cut))) for each in cut if k < len(each)]
        return [
            self._launch(program, shape, hands[k : k + count]) for k in range(0, len(hands), count)
        ]

    def _shape(self, program: Program, history: _History, lanes: np.ndarray, slots: int) -> Shape:
        """The widest batch that the work fills, or one that is compiled already.

        A small program is padded as much as it takes, and keeps a width until what that has
        wasted would have paid for another compilation.
        """

        def padding(width: int) -> int:
            return int((-lanes % width).sum())

        def within_budget(width: int, real: int, padded: int) -> bool:
            padded += padding(width)
            if small and padded * program.lane_bytes <= _COMPILING_BYTES:
                return True
            return padded <= _TOLERATED_PADDING * (real + lanes.sum() + padded)

        def batches(width: int) -> int:
            return -(-lanes.max() // width)

        most = max(min(self._bytes // program.lane_bytes, program.most_lanes), 1)
        small = program.quick and program.lane_bytes <= _SMALL_LANE_BYTES
        widths = [w for w in WIDTHS if w <= most and within_budget(w, 0, 0)]
        best = min(widths, key=batches)
        known = [s.width for s in history.shapes if s.slots == slots]
        usable = [w for w in sorted(known) if within_budget(w, history.lanes, history.padded)]
        width = min(usable, key=batches, default=best)
        history.waited += (extra := batches(width) - batches(best))
        if extra > 0 and not (small and history.waited <= _COMPILING_BATCHES):
            width, history.waited = best, 0
        shape = Shape(width, min(_BATCHES_IN_A_LAUNCH, program.most_lanes // width), slots)
        history.shapes.add(shape)
        history.lanes += int(lanes.sum())
        history.padded += padding(width)
        return shape

    def _launch(self, program: Program, shape: Shape, hands: list[Assignment]) -> Launch:
        count, capacity = len(self._devices), shape.width * shape.batches
        places = (self._next + np.arange(len(hands))) % count
        self._next += sum(_lanes(hand) == _lanes(hands[0]) for hand in hands)
        # An item's last number is the slot of its data.
        items = np.zeros((count, capacity, program.item.size + 1))
        batches, held = np.zeros(count, np.int32), {}
        for place, hand in zip(places, hands, strict=True):
            slots: dict[int, tuple[int, Rows]] = {}
            real, stop = _lanes(hand), 0
            for request, lanes in hand:
                data = request.data(self._residency.packed, self._devices[place])
                slot, _ = slots.setdefault(id(request.call.data), (len(slots), data))
                start, stop = stop, stop + len(lanes)
                items[place, start:stop, :-1] = request.items[lanes]
                items[place, start:stop, -1] = slot
                request.usage.work[int(place)] += len(lanes)
                request.usage.padded_lanes += -real % shape.width * len(lanes) / real
            batches[place] = -(-real // shape.width)
            items[place, real : real + -real % shape.width] = items[place, real - 1]
            held[int(place)] = [data for _, data in slots.values()]

        def run(executable: Any) -> None:
            results = np.asarray(executable(self._slots(program, shape, held), items, batches))
            for place, hand in zip(places, hands, strict=True):
                stop = 0
                for request, lanes in hand:
                    start, stop = stop, stop + len(lanes)
                    request.results[lanes] = results[place, start:stop]

        build = partial(in_batches, program, shape, self._mesh)
        requests = [request for hand in hands for request, _ in hand]
        return Launch(requests, partial(program.compiled, (shape, self._mesh), build), run)

    def _slots(self, program: Program, shape: Shape, held: dict[int, list[Rows]]) -> list[Rows]:
        """For each slot, arrays over the devices, put together from what each already holds."""
        by_device, sharding = [], NamedSharding(self._mesh, PartitionSpec("lanes"))
        for place, device in enumerate(self._devices):
            data = held.get(place) or [
                [jax.device_put(np.zeros((1, n), dtype), device) for n, dtype in program.data.rows]
            ]
            by_device.append(data + data[:1] * (shape.slots - len(data)))

        def joined(*parts: jax.Array) -> jax.Array:
            whole = (len(parts), parts[0].shape[1])
            return jax.make_array_from_single_device_arrays(whole, sharding, list(parts))

        return jax.tree.map(joined, *by_device)


def in_batches(program: Program, shape: Shape, mesh: Mesh) -> tuple[Callable, tuple]:
    """The program of a launch, and the shapes of its arguments: slots, items and batch counts."""

    def on_device(slots: list[Rows], items: jax.Array, batches: jax.Array) -> jax.Array:
        table = jnp.concatenate([rows[0] for rows in slots])
        alone = program.data.from_rows([row[0] for row in slots[0]])

        def lane(item: jax.Array) -> jax.Array:
            if shape.slots == 1:
                return program.lane(alone, item[:-1])
            return program.lane(program.data.unpack(table[item[-1].astype(np.int32)]), item[:-1])

        batch = jax.vmap(lane) if shape.width > 1 else lambda items: lane(items[0])[None]
        items = items.reshape(shape.batches, shape.width, -1)
        results = first_of(batch, items, batches[0], (shape.width, program.result.size))
        return results.reshape(1, -1, program.result.size)

    def by_device(*dimensions: int, dtype: Any = np.float64) -> jax.ShapeDtypeStruct:
        sharding = NamedSharding(mesh, PartitionSpec("lanes"))
        return jax.ShapeDtypeStruct((mesh.size, *dimensions), dtype, sharding=sharding)

    lanes = PartitionSpec("lanes")
    function = jax.shard_map(on_device, mesh=mesh, in_specs=lanes, out_specs=lanes, check_vma=False)
    items = by_device(shape.width * shape.batches, program.item.size + 1)
    return function, (
        [[by_device(size, dtype=dtype) for size, dtype in program.data.rows]] * shape.slots,
        items,
        by_device(dtype=np.int32),
    )


def _dealt(by_data: list[list[Request]], count: int) -> list[Assignment]:
    """The lanes in turn, as cards are dealt."""
    hands: list[Assignment] = [[] for _ in range(count)]
    dealt = 0
    for request in (request for requests in by_data for request in requests):
        for first in range(min(count, request.lanes)):
            hands[(dealt + first) % count].append((request, np.arange(first, request.lanes, count)))
        dealt += request.lanes
    return hands


def _cut(hand: Assignment, capacity: int) -> list[Assignment]:
    """The same lanes, in hands that fit a launch."""
    hands: list[Assignment] = []
    free = 0
    for request, lanes in hand:
        while len(lanes):
            if not free:
                hands.append([])
                free = capacity
            hands[-1].append((request, lanes[:free]))
            lanes, free = lanes[free:], max(free - len(lanes), 0)
    return hands


def _lanes(hand: Assignment) -> int:
    return sum(len(lanes) for _, lanes in hand)
