import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from moepcli.runtime.threads import blocks, parallel_map, stream_map, thread_count, using_threads


def test_results_keep_their_order_and_nested_maps_run_serially():
    with using_threads(3):
        assert parallel_map(lambda item: (item, thread_count()), range(9)) == [
            (item, 1) for item in range(9)
        ]
        assert thread_count() == 3


def test_two_items_really_run_at_once():
    meeting = threading.Barrier(2, timeout=30)
    with using_threads(2):
        assert sorted(parallel_map(lambda _: meeting.wait(), range(2))) == [0, 1]


def test_a_stream_takes_only_a_few_items_ahead():
    items = iter(range(100))
    with using_threads(2):
        assert next(stream_map(str, items, ahead=3)) == "0"
    assert next(items) == 4


def test_an_error_reaches_the_caller():
    with using_threads(2), pytest.raises(ZeroDivisionError):
        parallel_map(lambda item: 1 / item, [2, 1, 0, 3])


def test_blas_is_serial_inside_and_as_it_was_afterwards():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    for outside in (2, 3):
        with threadpool_limits(outside, "blas"):
            before = counts()
            with using_threads(2):
                assert counts() == {1}
            assert counts() == before


def test_blocks_cover_the_length():
    assert blocks(7, 3) == [slice(0, 3), slice(3, 6), slice(6, 7)]
