import threading

import numpy as np
import pytest

from rifle_cvx._utils import threads
from rifle_cvx._utils.blocks import Blocks, StreamedBlocks


@pytest.mark.parametrize("count", [1, 3])
def test_streamed_blocks_give_what_blocks_in_memory_do(count, monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: count)
    parts = np.array_split(np.random.default_rng(0).normal(size=(200, 3)), 20)

    def outcome(blocks):
        scaled = blocks.map(np.multiply, range(20)).select_blocks([k % 3 for k in range(20)]).map(np.add, range(13))
        callers = set(scaled.results(lambda block: threading.get_ident()))
        return scaled.map_reduce(np.sum), scaled.persist().map(np.abs).sample(50).tolist(), callers

    assert outcome(StreamedBlocks(lambda: parts)) == outcome(Blocks(parts))
