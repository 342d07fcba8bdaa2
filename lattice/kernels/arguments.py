"""What the kernels read of the objects that they are given. lattice/simd makes these objects, and explains them."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Field = NDArray[Any]  # [vector site, real component, lane]


class Stencil(Protocol):
    sources: int
    interior: int
    order: NDArray[np.int32]
    hops: NDArray[Any]
    chunks: NDArray[np.int32]
    chunk_masks: Field
    masks: Field
    live: Field


class Halo(Protocol):
    width: int
    sides: tuple[int, ...]
    crowded: bool
    late: NDArray[np.uint8]
    divided: bool
    incoming: Field
    outgoing: dict[int, Field]
    raised: list[NDArray[np.uint64]]
    awaited: list[NDArray[np.uint64]]
    start: list[Callable[[], object]]
    test: list[Callable[[], bool]]
    wait: list[Callable[[], object]]

    @property
    def early_hops(self) -> NDArray[Any]: ...
    def poll(self) -> object: ...


class Bundle(Protocol):
    slots: int
    leaving: list[tuple[Field, Field]]
    arriving: list[tuple[Field, Field]]
    sums: list[Field]

    def start(self) -> object: ...
    def test(self) -> bool: ...
    def wait(self) -> object: ...
