import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.clips import second_prior

from rec_dist.codec.video.format.order import Link
from rec_dist.codec.video.format.scales import MOST_GAIN, Scale, Scales
from rec_dist.codec.video.format.symbols import SymbolReader, SymbolWriter, first_chances

CHANCES = first_chances(second_prior())
FRAMES = st.tuples(
    st.integers(1, 32).map(lambda distance: Link(distance, (0,))),
    st.booleans(),
    st.floats(2.0**-12, 2.0**7),
    st.none() | st.lists(st.integers(-MOST_GAIN, MOST_GAIN), min_size=4, max_size=4),
)


@given(st.lists(st.lists(FRAMES, max_size=4), max_size=4))
def test_scales_chosen_for_a_whole_stack_come_back(stacks):
    side, scales, sent = SymbolWriter(CHANCES), Scales(64, 64), []
    for stack in stacks:
        scales.open_stack()
        rungs = [scales.nearest_rung(link, alone, step) for link, alone, step, _ in stack]
        for rung, (link, alone, _, gains) in zip(rungs, stack, strict=True):
            scales.write(side, link, alone, Scale(rung, gains and np.reshape(gains, (2, 2))))
            sent.append((rung, gains))
    side, scales, found = SymbolReader(CHANCES, side.data()), Scales(64, 64), []
    for stack in stacks:
        scales.open_stack()
        found += [scales.read(side, link, alone) for link, alone, *_ in stack]
    assert [(own.rung, None if own.gains is None else own.gains.ravel().tolist()) for own in found] == sent


def test_a_rung_that_cannot_be_sent_is_never_rounded():
    scales, link = Scales(64, 64), Link(1, (0,))
    with pytest.raises(ValueError, match="lies between"):
        scales.write(SymbolWriter(CHANCES), link, False, Scale(scales.nearest_rung(link, False, 0.01) + 1))
