"""Take a training cycle's steps on a PyTorch device, from and to an ordinary `TrainingState`.

The rows stay on the device, and the batches are the ones that the CPU would draw. The host sends a
round's draws at once, and waits for the device only when the round ends.
"""

import threading
from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from copy import deepcopy

import numpy as np
import torch

from bigemu.maths.neural.array_ops import HUBER_LIMIT
from bigemu.maths.neural.gpu.networks import forward_pass
from bigemu.maths.neural.gpu.optimiser import LayerStack
from bigemu.maths.neural.soap import SoapStep
from bigemu.maths.neural.trainer import (
    LEAST_SQUARES,
    NEW_SQUARES,
    ROUND_STEPS,
    Examples,
    Round,
    Schedule,
    TrainingState,
)

# The calls that run as they are before one is recorded. CUDA's libraries set themselves up in them.
_CALLS_BEFORE_RECORDING = 3
# Two fits in one process must not record graphs at once, nor both be the first to use PyTorch's
# linear algebra, which it loads without a lock.
_one_at_a_time = threading.Lock()


def after(
    state: TrainingState, rows: Examples, cycle: Schedule, steps: range, device: str
) -> TrainingState:
    """Return what `state.after` would, to within rounding, but train on this device."""
    assert cycle.moves_head and cycle.loss != "scale"
    state = deepcopy(state)
    place = torch.device(device)
    with _one_at_a_time:
        torch.linalg.qr(torch.eye(2, device=place))
    # A graph cannot be recorded on the default stream.
    stream = torch.cuda.stream(torch.cuda.Stream(place)) if place.type == "cuda" else nullcontext()
    with stream, torch.enable_grad():
        stepper = _Stepper(state, rows, cycle, place)
        for round_ in state.rounds(rows, cycle, steps):
            stepper.take(round_)
        stepper.write_back()
    return state


class _Replayed:
    """A function of fixed tensors that a GPU replays as a CUDA graph, at one launch a call."""

    def __init__(self, device: torch.device) -> None:
        self._records = device.type == "cuda"
        self._calls = 0
        self._graph: torch.cuda.CUDAGraph | None = None

    def __call__(self, function: Callable[[], None]) -> None:
        self._calls += 1
        if not self._records or self._calls <= _CALLS_BEFORE_RECORDING:
            return function()
        if self._graph is None:
            self._graph = torch.cuda.CUDAGraph()
            stream = torch.cuda.current_stream()
            with (
                _one_at_a_time,
                torch.cuda.graph(self._graph, stream=stream, capture_error_mode="thread_local"),
            ):
                function()
        return self._graph.replay()


class _Stepper:
    """A network, its optimisers and its rows on a device, with room for one round's draws."""

    def __init__(
        self, state: TrainingState, rows: Examples, cycle: Schedule, device: torch.device
    ) -> None:
        self._state = state
        self._cycle = cycle
        by_shape = defaultdict(list)
        for index, layer in enumerate(state.layers):
            by_shape[layer.shape].append(index)
        self._stacks = [
            LayerStack([state.layers[i] for i in own], [state.optimisers[i] for i in own], device)
            for own in by_shape.values()
        ]
        self._layer_order = np.argsort(np.concatenate(list(by_shape.values())))
        self._forward = forward_pass(state.form, device)
        self._X, self._targets, self._squares = (
            torch.tensor(array, device=device) for array in (rows.X, rows.targets, state.squares)
        )
        shape = (ROUND_STEPS, cycle.batch)
        self._drawn = torch.zeros(shape, dtype=torch.int64, device=device)
        self._row_weights = torch.zeros(shape, dtype=torch.float32, device=device)
        self._row_errors = torch.zeros_like(self._row_weights)
        self._shares = self._row_weights.new_zeros((ROUND_STEPS, 3))  # as `LayerStack.move` takes
        self._now = self._drawn.new_zeros(1)  # the step within the round
        self._replay = _Replayed(device)

    def take(self, round_: Round) -> None:
        """Take the round's steps, and fill in its `row_errors`."""
        cycle = self._cycle
        shards, count, _ = round_.drawn.shape
        done = self._state.optimisers[0].steps
        plans = [SoapStep.at(done + index + 1) for index in range(count)]
        shares = [
            (factor * cycle.rate * plan.correction, factor * cycle.decay, plan.fresh)
            for plan, factor in zip(plans, map(cycle.rate_factor, round_.steps), strict=True)
        ]
        self._shares[:count] = torch.tensor(shares)
        self._drawn[:count] = torch.from_numpy(np.hstack(list(round_.drawn)))
        self._row_weights[:count] = torch.from_numpy(np.hstack(list(round_.row_weights)))
        self._now.zero_()
        for index, plan in enumerate(plans):
            self._replay(self._step)
            for stack in self._stacks if plan.turns else ():
                stack.turn(is_first=done + index == 0)
        round_.row_errors[:] = np.hsplit(self._row_errors[:count].cpu().numpy(), shards)
        for optimiser in self._state.optimisers:
            optimiser.steps += count

    def write_back(self) -> None:
        """Copy all that training has changed into the state."""
        self._state.squares[:] = self._squares.cpu().numpy()
        for stack in self._stacks:
            stack.write_back()

    def _step(self) -> None:
        drawn, row_weights, shares = (
            table.index_select(0, self._now)[0]
            for table in (self._drawn, self._row_weights, self._shares)
        )
        layers = [layer for stack in self._stacks for layer in stack.layers.unbind()]
        found = self._forward([layers[i] for i in self._layer_order], self._X[drawn])
        targets = self._targets[drawn]
        by_output = self._squares.rsqrt().float()
        losses = torch.nn.functional.huber_loss(found, targets, reduction="none", delta=HUBER_LIMIT)
        loss = (losses * by_output * row_weights[:, None]).sum()
        gradients = torch.autograd.grad(loss, [stack.layers for stack in self._stacks])
        for stack, gradient in zip(self._stacks, gradients, strict=True):
            stack.move(gradient, *shares)
        squares = (found.detach() - targets).clamp(-HUBER_LIMIT, HUBER_LIMIT).square()
        self._row_errors.index_copy_(0, self._now, (squares @ by_output.square())[None])
        latest = row_weights @ squares
        latest = latest.mean() if self._cycle.loss == "pooled" else latest
        self._squares += NEW_SQUARES * (latest + LEAST_SQUARES - self._squares)
        self._now += 1
