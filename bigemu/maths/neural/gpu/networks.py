"""The forward passes of the neural networks in PyTorch, which finds their gradients itself."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from bigemu.maths.neural.column import ColumnForm
from bigemu.maths.neural.dense import DenseForm
from bigemu.maths.neural.forms import NetworkForm

Forward = Callable[[Sequence[Tensor], Tensor], Tensor]  # from the layers and X (n, p), to (n, k)


def forward_pass(form: NetworkForm, device: torch.device) -> Forward:
    """Return the forward pass of this form, with its constants on the device."""
    if isinstance(form, ColumnForm):
        return _ColumnPass(form, device)
    assert isinstance(form, DenseForm)
    return _dense_pass


def _gate(Z: Tensor) -> Tensor:
    return 0.5 + 0.5 * Z * torch.rsqrt(Z * Z + 2)


def _affine(layer: Tensor, H: Tensor) -> Tensor:
    weights, bias = layer.split(len(layer) - 1)
    return torch.nn.functional.linear(H, weights.T, bias.squeeze(0))


def _dense_pass(layers: Sequence[Tensor], X: Tensor) -> Tensor:
    first, *others, head = layers
    Z = _affine(first, X)
    H = Z * _gate(Z)
    for layer in others:
        Z = _affine(layer, H)
        H = torch.addcmul(H, Z, _gate(Z))
    return _affine(head, H)


class _ColumnPass:
    """The forward pass of a column network. An array over the levels is (levels, n, features)."""

    def __init__(self, form: ColumnForm, device: torch.device) -> None:
        self.cells, self.gains, self.scalars, reads = (
            torch.tensor(array, device=device) for array in form.wiring
        )
        levels, columns = reads
        # The reads are picked and summed by products with these, since a GPU's indexed sums are
        # neither quick nor repeatable.
        self.at_level = torch.eye(self.cells.shape[1], device=device)[:, levels]
        self.to_output = torch.eye(form.n_outputs, device=device)[columns]
        self.is_odd = torch.arange(form.width, device=device) % 2 == 1

    def __call__(self, layers: Sequence[Tensor], X: Tensor) -> Tensor:
        first, *blocks, head = layers
        channels, levels = self.cells.shape
        of_channels, of_scalars, of_levels = first.split([channels, len(self.scalars) + 1, levels])
        Z = (X[:, self.cells] * self.gains).permute(2, 0, 1) @ of_channels
        Z = Z + _affine(of_scalars, X[:, self.scalars]) + of_levels[:, None]
        H = Z * _gate(Z)
        for gates, mixing in zip(blocks[::2], blocks[1::2], strict=True):
            Z, values = map(self._in_travel_order, _affine(gates, H).chunk(2, dim=-1))
            Z = _affine(mixing, H + self._in_travel_order(_arriving_averages(_gate(Z), values)))
            H = torch.addcmul(H, Z, _gate(Z))
        reads = (_affine(head, H) * self.at_level[:, None]).sum(dim=0)
        return reads @ self.to_output

    def _in_travel_order(self, values: Tensor) -> Tensor:
        """Reverse the levels of the odd features, which travel towards the first level."""
        return torch.where(self.is_odd, values.flip(0), values)


def _arriving_averages(gates: Tensor, values: Tensor) -> Tensor:
    """Return the running average that arrives at each level, as `column_ops.scan` defines it.

    This is a parallel scan (Hillis and Steele 1986): each turn doubles the number of earlier levels
    that have been taken in, so that it needs far fewer kernels than a loop over the levels.
    """
    averages = gates * values
    kept = 1 - gates
    reach = 1
    while reach < len(values):
        averages = torch.addcmul(averages, kept, _delayed(averages, reach))
        kept = kept * _delayed(kept, reach)
        reach *= 2
    return _delayed(averages, 1)


def _delayed(values: Tensor, levels: int) -> Tensor:
    return torch.nn.functional.pad(values, (0, 0, 0, 0, levels, -levels))
