import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxtail.simulation.driver.chunks import Moments

of_chunks = jax.jit(jax.vmap(Moments.of))


@given(scale=st.integers(-250, 250), offset=st.sampled_from([0, 1e9]), count=st.integers(129, 192))
def test_merged_moments_neither_cancel_nor_underflow(scale, offset, count):
    noise = np.random.default_rng(count).lognormal(size=192)
    values = ((offset + noise) * 10.0**scale).reshape(3, 1, 64)
    chunks = of_chunks(values, (np.arange(192) < count).reshape(3, 64))
    moments = Moments.unpack(np.asarray(chunks.pack())).merged()
    assert moments.draws == count
    assert moments.mean / 10.0**scale == pytest.approx(
        offset + noise[:count].mean(), rel=1e-13, abs=0
    )
    deviation = moments.scale * np.sqrt(moments.squares / count) / 10.0**scale
    assert deviation == pytest.approx(noise[:count].std(), rel=1e-6, abs=0)
    centred = noise[:count] - noise[:count].mean()
    sharing = (centred**2).sum() ** 2 / (centred**4).sum()
    assert moments.squares**2 / moments.fourths == pytest.approx(sharing, rel=0.3, abs=0)
