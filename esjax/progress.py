"""Progress bars and notes for long work."""

import sys
import time
from typing import Any

import jax

_LOG_SECONDS = 30  # between lines, where there is no terminal
# A stage begins by compiling, so its remaining time is estimated only once this much is done.
_LEAST_SHARE, _LEAST_SECONDS = 0.1, 10


class Progress:
    """A bar on a terminal or in a notebook, and a line every half minute in a log.

    Use it in a `with` block. With several processes, only the first says anything.
    """

    def __init__(self, shown: bool = True) -> None:
        self.silent = jax.process_index() > 0
        self._shown = shown and not self.silent
        self._bar: Any = None
        self._began = self._logged = time.monotonic()
        self._until = 0.0  # the share at which the present stage ends
        self._history = [(0.0, 0.0)]  # the time and the share at each advance in this stage

    def __enter__(self) -> "Progress":
        if self._shown and (in_notebook() or sys.stderr.isatty()):
            from tqdm import tqdm

            layout = "{percentage:3.0f}% {bar:20} {elapsed} so far  {desc}"
            self._bar = tqdm(desc="starting", total=1, leave=False, miniters=0, bar_format=layout)
        return self

    def __exit__(self, *error: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, share: float, doing: str, until: float = 1.0) -> None:
        """Says what share of the work is done, and at what share the present stage will end."""
        now, share = time.monotonic(), min(share, 1.0)
        if until != self._until:  # a new stage
            self._until, self._history = until, []
        if not self._history or share > self._history[-1][1]:
            self._history.append((now, share))
        if (left := self._seconds_left()) is not None:
            doing += f", about {_clock(left)} left" + (" of this" if until < 1 else "")
        if self._bar is not None:
            # A new activity, the text before any comma, is redrawn at once.
            is_new = doing.partition(",")[0] != self._bar.desc.partition(",")[0]
            self._bar.set_description_str(doing, refresh=is_new)
            self._bar.update(max(share - self._bar.n, 0))
        elif self._shown and now - self._logged > _LOG_SECONDS:
            self._logged = now
            self.note(f"{share:.0%}, {_clock(now - self._began)} so far  {doing}")

    def _seconds_left(self) -> float | None:
        """The time that this stage still needs, or None if it is too early to tell.

        The rate is that of the later half of its history. Other stages are no guide, since methods
        differ a hundredfold in speed.
        """
        (began, first_share), (now, share) = self._history[0], self._history[-1]
        mid_time, mid_share = self._history[(len(self._history) - 1) // 2]
        is_early = share - first_share < _LEAST_SHARE * (self._until - first_share)
        if is_early or len(self._history) < 3 or now - began < _LEAST_SECONDS:
            return None
        return max(self._until - share, 0) * (now - mid_time) / (share - mid_share)

    def note(self, message: str, is_minor: bool = False) -> None:
        """Says something that the user should know. A minor note goes only with shown progress."""
        if not self.silent and (self._shown or not is_minor):
            say = print if self._bar is None else self._bar.write
            say(f"esjax: {message}", file=sys.stderr)


def in_notebook() -> bool:
    """Whether this is the kernel of a Jupyter or Colab notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _clock(seconds: float) -> str:
    from tqdm import tqdm

    return tqdm.format_interval(round(seconds))
