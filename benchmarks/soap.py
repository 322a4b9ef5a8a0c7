"""The SOAP optimiser (Vyas et al. 2024): Adam in the eigenbases of Shampoo's preconditioners."""

import torch
from torch import nn

MOMENTUM = 0.95
MEMORY = 0.99  # of the squared gradients, for each step
COVARIANCE_MEMORY = 0.95  # for each time that the covariances are updated
# The steps between updates of the covariances, and of their eigenvectors. Fewer would keep the
# preconditioner fresher, but leave less of the time for steps.
COVARIANCE_PERIOD = 2
BASIS_PERIOD = 20


class Soap:
    """The optimiser of one linear layer, whose bias is treated as one more column of weights."""

    def __init__(self, layer: nn.Linear) -> None:
        self.layer = layer
        self.steps = 0
        shape = (layer.out_features, layer.in_features + 1)
        self.covariances = [torch.zeros(size, size) for size in shape]
        self.bases = [torch.eye(size) for size in shape]
        # Adam's two moments are kept in the eigenbases.
        self.mean = torch.zeros(shape)
        self.square = torch.zeros(shape)

    @torch.no_grad()
    def step(self, rate: float, weight_decay: float) -> None:
        """Step down the layer's gradient, and shrink its weights as AdamW does."""
        gradient = torch.column_stack([self.layer.weight.grad, self.layer.bias.grad])
        is_early = self.steps < BASIS_PERIOD
        if is_early or self.steps % COVARIANCE_PERIOD == 0:
            for covariance, side in zip(self.covariances, (gradient, gradient.T), strict=True):
                covariance.addmm_(side, side.T, beta=COVARIANCE_MEMORY)
        if self.steps % (COVARIANCE_PERIOD if is_early else BASIS_PERIOD) == 0:
            self._refresh_bases()
        self.steps += 1
        left, right = self.bases
        rotated = left.T @ gradient @ right
        self.mean.lerp_(rotated, 1 - MOMENTUM)
        self.square.mul_(MEMORY).addcmul_(rotated, rotated, value=1 - MEMORY)
        self.layer.weight.mul_(1 - rate * weight_decay)
        rate *= (1 - MEMORY**self.steps) ** 0.5 / (1 - MOMENTUM**self.steps)
        update = left @ (self.mean / self.square.sqrt().add_(1e-12)) @ right.T
        self.layer.weight.sub_(update[:, :-1], alpha=rate)
        self.layer.bias.sub_(update[:, -1], alpha=rate)

    def _refresh_bases(self) -> None:
        """Move each basis towards its covariance's eigenvectors, by one step of power iteration.

        The moments are carried over to the new bases.
        """
        turns = []
        for axis, (covariance, old) in enumerate(zip(self.covariances, self.bases, strict=True)):
            product = covariance @ old
            largest_first = (old * product).sum(dim=0).argsort(descending=True)
            self.bases[axis] = torch.linalg.qr(product[:, largest_first]).Q
            turns.append(old.T @ self.bases[axis])
        left, right = turns
        self.mean = left.T @ self.mean @ right
        self.square = left.square().T @ self.square @ right.square()
