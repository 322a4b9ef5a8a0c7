import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bigemu.data.blocks import Span
from bigemu.data.dataset import Dataset
from bigemu.runtime.waves import WavePlanner, count_rows, plan
from tests.runtime.counting import BLOCK, SCHEMA, Numbers, SmallBlocks, listing, numbers

jobs = st.builds(
    listing,
    seconds_per_row=st.sampled_from([0, 1e-5, 1e-3, 1.0]),
    partial_bytes=st.sampled_from([0, 10**7, 10**9]),
)


def waves_of(data, job, threads):
    planner, blocks, rows, waves = WavePlanner(data, job), data.blocks(), data.n_rows, []
    while rows:
        waves.append(planner.next_wave(blocks, rows, threads))
        assert waves[-1]
        rows -= sum(map(count_rows, waves[-1]))
    return waves


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.integers(0, 900), max_size=200), jobs, st.integers(1, 9))
def test_waves_hold_every_block_once_and_in_order(sizes, job, threads):
    spans = tuple(Span(i, 0, n) for i, n in enumerate([5, *sizes]))
    data = SmallBlocks(SCHEMA, numbers(9).parts * len(spans), only=spans)
    planned = [b for wave in waves_of(data, job, threads) for task in wave for b in task]
    assert [b for b in planned if count_rows([b])] == [b for b in data.blocks() if count_rows([b])]


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(1, 1500), jobs, st.integers(1, 9))
def test_the_plan_foretells_the_run(n_blocks, job, threads):
    waves = waves_of(numbers(n_blocks), job, threads)
    planned = plan(numbers(n_blocks), job, threads)
    assert planned.waves == len(waves)
    assert planned.tasks == pytest.approx(sum(map(len, waves)), rel=0.1, abs=len(waves[0]))
    assert planned.blocks_per_task == max(map(len, waves[0]))


def test_small_data_is_shared_evenly():
    (wave,) = waves_of(numbers(8), listing(seconds_per_row=0.01 / BLOCK), threads=4)
    assert [len(task) for task in wave] == [2, 2, 2, 2]


def test_large_results_make_long_tasks_and_two_for_each_thread():
    job = listing(seconds_per_row=1 / BLOCK, partial_bytes=10**8)
    for wave in waves_of(numbers(400), job, threads=2):
        assert len(wave) == 4
        assert min(map(len, wave)) >= 20


def test_planning_does_not_walk_the_rows():
    data = Dataset(SCHEMA, (Numbers(10**18),))
    planned = plan(data, listing(seconds_per_row=1e-6), threads=100)
    covered = planned.tasks * planned.blocks_per_task * data.block_rows
    assert covered == pytest.approx(10**18, rel=0.01)
