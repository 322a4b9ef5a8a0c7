"""SOAP in PyTorch. `soap` and `steps.move` are its reference, and explain it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bigemu.maths.neural.array_ops import MOMENTUM, VARIANCE
from bigemu.maths.neural.soap import Soap


class LayerStack:
    """Layers of one shape with their optimisers' averages, stacked so that they share kernels.

    Every tensor is changed in place, since a recorded graph keeps their addresses.
    """

    def __init__(
        self, layers: Sequence[np.ndarray], optimisers: Sequence[Soap], device: torch.device
    ) -> None:
        self._on_host = [
            (layer, *soap.averages[:2], *soap.averages.covariances, *soap.averages.axes)
            for layer, soap in zip(layers, optimisers, strict=True)
        ]
        self._tensors = [
            torch.tensor(np.array(arrays), device=device)
            for arrays in zip(*self._on_host, strict=True)
        ]
        self.layers, self._momentum, self._variance = self._tensors[:3]
        self._covariances = self._tensors[3:5]
        self._axes = self._tensors[5:]
        self.layers.requires_grad_()

    def write_back(self) -> None:
        """Copy the layers and the averages into the arrays that they came from."""
        stacks = [tensor.detach().cpu().numpy() for tensor in self._tensors]
        for index, arrays in enumerate(self._on_host):
            for array, stack in zip(arrays, stacks, strict=True):
                array[:] = stack[index]

    @torch.no_grad()
    def move(self, gradient: Tensor, rate: Tensor, decay: Tensor, fresh: Tensor) -> None:
        """Take one Adam step in the basis of the axes."""
        left, right = self._axes
        self._covariances[0].lerp_(gradient @ gradient.mT, fresh)
        self._covariances[1].lerp_(gradient.mT @ gradient, fresh)
        turned = left.mT @ gradient @ right
        self._momentum.lerp_(turned, 1 - MOMENTUM)
        self._variance.lerp_(turned * turned + 1e-30, 1 - VARIANCE)
        direction = (self._momentum / (self._variance.sqrt() + 1e-12)).clamp_(-1, 1)
        self.layers.mul_(1 - decay).addcmul_(left @ direction @ right.mT, rate, value=-1)

    def turn(self, is_first: bool) -> None:
        """Update the eigenvectors, and re-express Adam's moments in them."""
        left, right = self._axes
        unturned = left @ self._momentum @ right.mT
        for side, (covariance, axes) in enumerate(zip(self._covariances, self._axes, strict=True)):
            if is_first:
                axes.copy_(torch.linalg.eigh(covariance.double())[1].flip(-1))
                continue
            pulled = covariance.double() @ axes.double()
            order = (axes * pulled).sum(dim=1).argsort(dim=1, descending=True, stable=True)
            along = order[:, None] if side else order[..., None]
            self._variance.copy_(self._variance.take_along_dim(along, dim=side + 1))
            axes.copy_(_orthonormal(pulled.take_along_dim(order[:, None], dim=2)))
        self._momentum.copy_(left.mT @ unturned @ right)
        if is_first:
            self._variance.copy_(self._momentum.square() * ((1 - VARIANCE) / (1 - MOMENTUM) ** 2))


def _orthonormal(columns: Tensor) -> Tensor:
    return torch.linalg.qr(columns)[0]
