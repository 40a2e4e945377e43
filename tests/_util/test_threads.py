import pytest
import torch

from torchroth._util import devices


@pytest.fixture
def two_threads(monkeypatch):
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    monkeypatch.setattr(devices, "DEFAULT_THREADS", 2)
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    yield
    torch.set_num_threads(before)


def test_a_small_fit_takes_one_thread_and_gives_the_rest_back(two_threads):
    with pytest.raises(KeyError), devices.fitting_threads(40):
        assert torch.get_num_threads() == 1
        raise KeyError
    assert torch.get_num_threads() == 2


def test_a_users_own_setting_wins(two_threads, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    with devices.fitting_threads(40):
        assert torch.get_num_threads() == 2


def test_a_full_device_is_a_memory_error():
    with pytest.raises(MemoryError), devices.memory_errors():
        raise torch.OutOfMemoryError("CUDA out of memory")
