import pytest

from jaxtail.numerics import batching


@pytest.fixture
def use_gpu_sizes(monkeypatch):
    """Once this is called, the CPU works in the chunks and blocks that a GPU would."""
    return lambda: monkeypatch.setattr(batching, "platform", lambda: "gpu")
