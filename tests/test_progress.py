"""The time left is judged from the stage under way, and never from its compiling."""

import re

from esjax import progress


def test_the_time_left(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(progress, "_LOG_SECONDS", -1)

    def left(seconds, share, until):
        clock[0] = seconds
        bar.advance(share, "training", until)
        found = re.search(r"about (\d+):(\d+) left", capsys.readouterr().err)
        return found and 60 * int(found[1]) + int(found[2])

    with progress.Progress() as bar:
        # Compiling takes 27 s. After that, each hundredth takes a second.
        found = [left(0, 0, 1), *(left(26 + n, n / 100, 1) for n in range(1, 60))]
    assert found[:10] == [None] * 10
    assert found[11:] == [100 - n for n in range(11, 60)]
