"""What people with many simulator rows train today: a small neural network, or boosted trees.

Each takes standardised rows, and returns a function that predicts on one core, and its bytes.
"""

import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import torch

Predict = Callable[[np.ndarray], np.ndarray]

WIDTH, DEPTH, BATCH, PEAK_RATE, WARM_UP = 128, 4, 512, 5e-3, 0.03


def mlp(X, Y, seconds, width=WIDTH):
    """PyTorch on one core, where it does most with a CPU second. The rate follows the CPU clock."""
    import torch

    network = dense_network(X.shape[1], Y.shape[1], width)
    optimiser = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99), fused=True)
    X, Y = torch.tensor(X, dtype=torch.float32), torch.tensor(Y, dtype=torch.float32)
    for rows, rate_factor in batches_by_the_clock(len(X), seconds):
        optimiser.param_groups[0]["lr"] = PEAK_RATE * rate_factor
        optimiser.zero_grad()
        torch.nn.functional.mse_loss(network(X[rows]), Y[rows]).sqrt().backward()
        optimiser.step()
    return predictor_of(network)


def dense_network(n_inputs: int, n_outputs: int, width: int) -> "torch.nn.Sequential":
    """Set PyTorch to one thread, and return an untrained network of GELU layers."""
    import torch
    from torch import nn

    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    layers = []
    for inputs in (n_inputs, *[width] * (DEPTH - 1)):
        layers += [nn.Linear(inputs, width), nn.GELU()]
    return nn.Sequential(*layers, nn.Linear(width, n_outputs))


def batches_by_the_clock(n_rows: int, seconds: float) -> Iterator[tuple["torch.Tensor", float]]:
    """Yield shuffled row numbers until the CPU seconds are spent.

    With each batch comes the share of the peak learning rate to use. It rises to one during the
    warm-up, and then falls in a straight line to zero.
    """
    import torch

    started = time.process_time()
    while True:
        for rows in torch.randperm(n_rows).split(BATCH):
            done = (time.process_time() - started) / seconds
            if done >= 1:
                return
            yield rows, min(done / WARM_UP, (1 - done) / (1 - WARM_UP))


def predictor_of(network: "torch.nn.Module") -> tuple[Predict, int]:
    """Return a function that applies the network to NumPy rows, and the bytes of its weights."""
    import torch

    @torch.inference_mode()
    def predict(points: np.ndarray) -> np.ndarray:
        pieces = torch.tensor(points, dtype=torch.float32).split(1024)  # which stay in the cache
        return torch.cat([network(piece) for piece in pieces]).numpy()

    return predict, sum(4 * weights.numel() for weights in network.parameters())


def lightgbm(X, Y, seconds):
    """Trees of 255 leaves. Each output's grow until it has had its share of the CPU seconds."""
    import lightgbm as lgb

    settings = {"num_leaves": 255, "learning_rate": 0.1, "num_threads": 1, "verbose": -1}
    boosters = []
    for y in Y.T:
        until = time.process_time() + seconds / Y.shape[1]
        booster = lgb.Booster(settings, lgb.Dataset(X, y, params=settings))
        while time.process_time() < until:
            booster.update()
        boosters.append(booster)

    def predict(points):
        return np.column_stack([booster.predict(points, num_threads=1) for booster in boosters])

    return predict, sum(len(booster.model_to_string()) for booster in boosters)
