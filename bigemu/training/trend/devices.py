"""Check the device that is to train the trend, and run a stage of training on it."""

import socket
from collections.abc import Callable
from functools import partial

from bigemu.errors import InputError, MissingExtraError
from bigemu.maths.neural.trainer import Examples, Schedule, TrainingState
from bigemu.runtime.machines import Needs, workers_with
from bigemu.runtime.threads import in_lockstep
from bigemu.runtime.workers import active_client

# The memory that a worker needs beside a stage's own arrays: its libraries, and a pass's task.
_WORKER_BYTES = 900e6


def check_device(device: str) -> None:
    """Raise unless this machine has the device, or one of the cluster's workers has."""
    client = active_client()
    if device != "cpu" and not (client is not None and workers_with(client, needs_of(device, 0))):
        _find(device)


def needs_of(device: str, held_bytes: int) -> Needs:
    """Return what a worker needs to train on this device, with rows and weights of this size.

    The client trains if no worker has the memory. Where a GPU is wanted, it may have none.
    """
    if device == "cpu":
        return Needs(memory=_WORKER_BYTES + held_bytes)
    return Needs(test=partial(_is_here, device))


def training_on(device: str) -> Callable[[TrainingState, Examples, Schedule, range], TrainingState]:
    """Return the function that takes a cycle's steps on this device. It can be sent to a worker."""
    return _train_on_cpu if device == "cpu" else partial(_train_on_gpu, device)


def _train_on_cpu(
    state: TrainingState, rows: Examples, cycle: Schedule, steps: range
) -> TrainingState:
    return state.after(rows, cycle, steps, in_lockstep)


def _train_on_gpu(
    device: str, state: TrainingState, rows: Examples, cycle: Schedule, steps: range
) -> TrainingState:
    found = _find(device)
    from bigemu.maths.neural.gpu import training

    return training.after(state, rows, cycle, steps, found)


def _is_here(device: str) -> bool:
    try:
        _find(device)
    except (InputError, MissingExtraError):
        return False
    return True


def _find(device: str) -> str:
    """Return PyTorch's name for the device, or raise if this machine lacks it."""
    try:
        import torch
    except ImportError as error:
        raise MissingExtraError(
            f"device={device!r} needs PyTorch. Install bigemu's `gpu` extra, or use device='cpu'."
        ) from error
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if int(device.partition(":")[2] or 0) >= count:
        seen = "no GPU" if not count else "only cuda:0" + (count > 1) * f" to cuda:{count - 1}"
        raise InputError(
            f"device={device!r} names a GPU that is not there: on {socket.gethostname()}, PyTorch "
            f"{torch.__version__} sees {seen}. Run where there is one, check CUDA_VISIBLE_DEVICES "
            "and that PyTorch was built for CUDA, or use device='cpu'."
        )
    return device
