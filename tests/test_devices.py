import threading

import numpy as np
import pytest
import simulated_gpu
import torch
from gpurecon.training import ranks
from shapes import polylines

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


@pytest.mark.parametrize(
    "message",
    [
        "GET was unable to find an engine to execute this computation",
        "FIND was unable to find an engine to execute this computation after trying 0 plans.",
        "Unable to find a valid cuDNN algorithm to run convolution",
        "CUDA error: CUBLAS_STATUS_NOT_INITIALIZED when calling `cublasCreate(handle)`",
        "cusolver error: CUSOLVER_STATUS_INTERNAL_ERROR, when calling `cusolverDnCreate(handle)`",
    ],
)
def test_a_library_without_room_to_work_counts_as_full_memory(message):
    assert devices.is_out_of_memory(RuntimeError(message))


def test_a_tensor_on_a_device_without_float64_goes_to_the_cpu(monkeypatch, caplog):
    create = simulated_gpu.DeviceTensor.__new__

    def without_float64(cls, host):
        if host.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return create(cls, host)

    tensor = torch.ones(3).to("simgpu")
    assert devices.resolve_device(like=tensor) == tensor.device
    monkeypatch.setattr(simulated_gpu.DeviceTensor, "__new__", staticmethod(without_float64))
    assert devices.resolve_device(like=tensor) == torch.device("cpu")
    assert "so the CPU is used" in caplog.text


def test_linear_algebra_is_loaded_before_threads_share_a_device(monkeypatch):
    callers, factorise = [], torch.linalg.cholesky_ex

    def spy(matrices, **options):
        if not matrices.is_cpu:
            callers.append(threading.current_thread())
        return factorise(matrices, **options)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", spy)
    field = gpurecon.render_field(polylines([[4, 4, 2], [4, 4, 30]]), (8, 8, 32))
    gpurecon.trace_field(field, device="simgpu", block_size=32)
    assert callers[0] is threading.current_thread()
    assert set(callers) > {threading.current_thread()}


def test_a_rank_touches_no_gpu_but_its_own(monkeypatch):
    touched = []
    monkeypatch.setenv("WORLD_SIZE", "4")
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "set_device", touched.append)
    monkeypatch.setattr(ranks, "resolve_device", touched.append)
    for device in ("auto", "cuda", "cpu"):
        ranks.own_device(device)
    assert touched == [3, "cuda:3", 3, "cuda:3", "cpu"]
