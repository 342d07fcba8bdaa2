"""What a program shows while it works on many fields."""

from contextlib import ExitStack

from ...solvers.batch.job import Progress
from .._cli.output import progress_bar, say


class FieldProgress(ExitStack):
    """The progress bar, and the line before it."""

    state: Progress | None = None

    def show(self, state: Progress) -> None:
        if self.state is None:
            if state.earlier:
                say(f"# {state.earlier} of {state.total} measurements are there from earlier work")
            self._bar = self.enter_context(progress_bar(state.total, "measurements"))
        self._bar.update(state.done - (self.state.done if self.state else 0))
        self.state = state

    def say_where_kept(self) -> None:
        if kept := self.state and self.state.kept:
            say(f"# kept in {kept[0]}" if len(kept) == 1 else f"# kept in {kept[0].name} of {len(kept)} runs")
