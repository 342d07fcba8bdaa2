"""Where the time goes."""

from time import perf_counter


class Timers(dict[str, float]):
    """Seconds by kind of work. Time in an inner block is not counted again for the outer one."""

    inner = 0.0  # the seconds in the blocks that have ended within the open one

    def timing(self, kind: str) -> "_Block":
        return _Block(self, kind)


class _Block:
    """A class, since `contextmanager` would take 2% of a trajectory on a small lattice."""

    __slots__ = ("_kind", "_outer", "_start", "_timers")

    def __init__(self, timers: Timers, kind: str) -> None:
        self._timers, self._kind = timers, kind

    def __enter__(self) -> None:
        self._outer, self._timers.inner, self._start = self._timers.inner, 0.0, perf_counter()

    def __exit__(self, *_: object) -> None:
        timers, seconds = self._timers, perf_counter() - self._start
        timers[self._kind] = timers.get(self._kind, 0.0) + seconds - timers.inner
        timers.inner = self._outer + seconds
