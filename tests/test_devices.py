import numpy as np
import pytest
import simulated_gpu
import torch

import gpurecon
from gpurecon.assembly.model.join_model import shipped_join_model
from gpurecon.runtime import devices


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine on which CUDA fails")
def test_auto_passes_over_a_card_that_does_not_work_and_says_so_once(monkeypatch, caplog):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    devices._cuda_if_usable.cache_clear()
    assert [devices.resolve_device().type for _ in range(2)] == ["cpu", "cpu"]
    assert caplog.text.count("the CPU is used") == 1


def test_a_librarys_plain_error_counts_as_full_memory_and_no_other_does():
    def work(size, message):
        if size > 2:
            raise RuntimeError(message)
        return size

    cublas = "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"
    assert devices.halving_on_oom(lambda size: work(size, cublas), 16) == 2
    with pytest.raises(RuntimeError, match="illegal"):
        devices.halving_on_oom(lambda size: work(size, "an illegal memory access"), 16)


def test_a_field_is_traced_on_a_device_with_no_room(block):
    field = gpurecon.render_field(block[1], block[0].shape)[:24]
    shipped_join_model.cache_clear()  # or an earlier test may have left it on the device
    with simulated_gpu.watch(memory_limit=20_000):
        found = gpurecon.trace_field(field, device="simgpu")
    np.testing.assert_array_equal(found.points, gpurecon.trace_field(field, device="cpu").points)
