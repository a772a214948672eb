"""Tell whoever watches a run that a step is waiting for numba."""

from typing import Any

from numba.core import event

from undrift import workspace


class _Announcer(event.Listener):
    """numba sends this event only for a kernel that is not in its cache."""

    def on_start(self, started: Any) -> None:
        workspace().announce("compiling, which is done once after installing")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
