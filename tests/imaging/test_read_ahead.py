"""Reading the next item on a thread."""

import threading

from gpurecon.imaging.tiling import read_ahead


def test_closing_the_iterator_does_not_wait_for_the_pending_read():
    has_begun, may_end, ended = threading.Event(), threading.Event(), []

    def read(item):
        if item:
            has_begun.set()
            ended.append(may_end.wait(5))

    items = read_ahead([0, 1], read)
    next(items)
    has_begun.wait(5)
    items.close()
    assert not ended
    may_end.set()
