"""What the command line shows: progress, tables and the closing summary."""

import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from undrift.hooks import hookimpl
from undrift.running.outcome import Entry, name_of, outcomes, warnings_of
from undrift.verdict import Verdict, verdict_of

_LONG = 0.5  # seconds of work before a bar appears
_HEARTBEAT = 30.0  # seconds between lines of progress in a log file


def console(stderr: bool = False) -> Console:
    """A console that prints text as it is, and does not fold it for a file or a pipe."""
    shown = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not shown.is_terminal:
        shown.width = 200
    return shown


def say(text: str, style: str = "", stderr: bool = False) -> None:
    """Print a message without breaking its lines, so that paths can be copied."""
    console(stderr).print(text, style=style or None, soft_wrap=True)


def show_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=None, pad_edge=False, header_style="bold")
    for number, heading in enumerate(headings):
        table.add_column(heading, overflow="fold", no_wrap=number == 0)
    for row in rows:
        table.add_row(*map(Text, row))
    shown = console()
    with shown.capture() as captured:
        shown.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()), flush=True)


def show_entries(entries: Collection[Entry]) -> None:
    """The table of steps, and then their notes, warnings and verdict."""
    times = ["reused" if x.get("reused") else f"{x['seconds']:.1f} s" if "seconds" in x else "" for x in entries]
    show_table(("step", "time", "outcome"), zip(map(name_of, entries), times, outcomes(entries), strict=True))
    for entry in entries:
        for note in entry["notes"]:
            say(f"{name_of(entry)}: {note}")
    verdict = verdict_of(entries)
    failures = {str(check) for check in verdict.failed} if verdict else set()
    for warning, names in warnings_of(entries).items():
        if warning not in failures:
            say(f"warning from {', '.join(names)}: {warning}", "yellow")
    if verdict:
        show_verdict(verdict)


def show_verdict(verdict: Verdict) -> None:
    """The headline and the summary, and then each failed check as a warning."""
    say(f"\nVerdict: {verdict.headline}.", "bold green" if verdict.passed else "bold yellow")
    if verdict.summary:
        say(verdict.summary)
    for check in verdict.failed:
        say(f"warning from the check of {check.name}: {check}", "yellow")
    say("")


class Watcher:
    """Shows a run's progress: bars on a terminal, and a line now and then in a log."""

    def __init__(self) -> None:
        self.console, self.step, self.spoke = console(stderr=True), "", time.monotonic()
        columns = (
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
        )
        self.bars = Progress(*columns, console=self.console, transient=True, disable=not self.console.is_terminal)
        self.whole = self.bars.add_task("checking", total=None)

    @hookimpl
    def undrift_before_step(self, name: str) -> None:
        self.step = name
        self.bars.reset(self.whole, description=name)
        if not self.console.is_terminal:
            say(f"running {name}", stderr=True)

    @contextmanager
    def progress(self, label: str, total: float | None) -> Iterator[Callable[[float], None]]:
        if not label:
            yield lambda amount: None
            return
        bar, start, done = self.bars.add_task(f"  {label}", total=total, visible=False), time.monotonic(), 0.0
        lock = threading.Lock()

        def advance(amount: float) -> None:
            nonlocal done
            with lock:
                done, now = done + amount, time.monotonic()
                figure = f"{done / total:.0%}" if total else f"{done:.0f}"
                text = f"  {label}" if total else f"  {label}: {figure}"
                self.bars.update(bar, completed=done, description=text, visible=now - start > _LONG)
                if not self.console.is_terminal and now - max(self.spoke, start) > _HEARTBEAT:
                    self.spoke = now
                    say(f"  {self.step}, {label}: {figure}", stderr=True)

        try:
            yield advance
        finally:
            self.bars.remove_task(bar)
