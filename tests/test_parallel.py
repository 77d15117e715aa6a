import itertools
import threading

import pytest

from trainer.parallel import in_order, using_threads


def test_items_run_side_by_side_and_come_back_in_order():
    meeting = threading.Barrier(3, timeout=60)

    def meet(item):
        meeting.wait()
        return item

    with using_threads(3):
        assert list(in_order(meet, range(9))) == list(range(9))
    assert list(in_order(meet, range(9), threads=3)) == list(range(9))


def test_work_stays_close_to_its_consumer_and_a_failure_reaches_it():
    items = itertools.count()
    with using_threads(2), pytest.raises(ZeroDivisionError):
        list(in_order(lambda item: 1 / (item - 5), items))
    assert next(items) == 7
