"""A posterior network with the independence of the pixels built in.

    log q(theta | slit) = log prior(theta) + [ sum_i phi(pixel_i) ] . psi(theta) - log Z.

Z is summed on a grid, so q never leaks outside the prior, and the sum takes any number of pixels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ctr_sbi.estimators.neural.networks import layers
from ctr_sbi.estimators.neural.networks.network import Network, fast_precision
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.densities.density import Density, GridDensity
from ctr_sbi.posterior.densities.surface import Surface
from ctr_sbi.posterior.parameters.box import Box, Grid
from ctr_sbi.posterior.parameters.linear import LinearQuadrature
from ctr_sbi.posterior.parameters.prior import Prior

PIXELS_A_PASS, _IN_CACHE = 8192, 4096
_COLUMNS = ("mu", "q", "u", "sigma")
MOST_PARAMETERS = 3
# Pixels in a part of a slit, and the weight of the parts in the loss.
_PART_PIXELS, _PART_WEIGHT = 4, 6.0
# Against a facet's own information, which is 1. Where pixels tell less, the labels are mere noise.
_LEAST_INFORMATION = 0.02
# The weight of the labelled slopes, before and in the polish, and their finite difference's step.
_SCORE_WEIGHT, _POLISH_SCORE_WEIGHT, _NUDGE = 24.0, 72.0, 0.015


class GridBatch(NamedTuple):
    """S slits whose theta lies on a grid.

    Attributes:
        grid: (nodes, D), and `log_prior` the log of the share of slits at each node.
        truth: (groups, rivals), the node of each slit.
        columns: mu, q, u and sigma, each (S, N).
        scores: Where the simulator has them, a label for each pixel's slope in theta (S, N, D)
            and the steps (S, D) that they are for.
    """

    grid: Tensor
    log_prior: Tensor
    truth: Tensor
    columns: list[Tensor]
    scores: tuple[Tensor, Tensor] | None
    polishing: bool
    bfloat16: bool


class GridNPE(Network):
    """Neural posterior estimation (Papamakarios & Murray 2016, arXiv:1605.06376) on a grid.

    The summary is a sum over the pixels, and the head its product with psi(theta).
    """

    # It learns about a tenth faster when the optimizer remembers fewer steps.
    betas, precondition_every = (0.9, 0.95), 10
    batched = True

    def __init__(
        self, box: Box, *, mirror: bool, width: int, depth: int, rank: int, theta_width: int
    ) -> None:
        super().__init__(box, mirror=mirror)
        if len(box) > MOST_PARAMETERS:
            raise ValueError("its grid holds at most 3 parameters. Use network=flow or mixture.")
        self.pixel = layers.hidden_layers(layers.pixel_feature_count(mirror=mirror), width, depth)
        for layer in self.pixel:
            if isinstance(layer, nn.Linear):
                # torch's default shrinks the signal in each layer, which slows the start.
                layer.weight.detach().mul_(2)
        self.project = nn.Linear(width, rank)
        self.theta = layers.perceptron(layers.parameter_feature_count(box), theta_width, 3, rank)
        # A constant in psi cancels in Z. Its gradient is only rounding, which SOAP would follow
        # until the constant swamps the signal in single precision.
        self.theta[-1].register_parameter("bias", None)
        self._psi_on: dict[Grid, Tensor] = {}
        self._quadrature: LinearQuadrature | None = None

    def hidden(self, mu: Tensor, q: Tensor, u: Tensor, sigma: Tensor) -> Tensor:
        """phi before its last, linear layer, which is cheaper to apply after the sum."""
        return self.pixel(layers.pixel_features(mu, q, u, sigma, mirror=self.mirror))

    def psi(self, theta: Tensor) -> Tensor:
        return self.theta(layers.parameter_features(self.box, theta.float()))

    def centred_psi(self, theta: Tensor) -> Tensor:
        """psi less its value at one corner, for inference.

        The two can agree to four digits, and a long slit multiplies what is left, so the
        difference is taken in double precision.
        """
        points = torch.cat([self.box.low[None], theta.double()])
        # On the CPU, since some accelerators have no double precision.
        weights = {name: value.cpu().double() for name, value in self.theta.named_parameters()}
        features = layers.parameter_features(self.box, points)
        psi = torch.func.functional_call(self.theta, weights, features)
        return (psi[1:] - psi[0]).float().to(self.device)

    def psi_on(self, grid: Grid) -> Tensor:
        """(rank, cells). That of a whole prior is remembered: the weights must not change after."""
        if (psi := self._psi_on.get(grid)) is None:
            psi = self._psi_rows(grid).T.contiguous()
            self._psi_on = {grid: psi} if grid is grid.box.grid else self._psi_on
        return psi

    def _psi_rows(self, grid: Grid) -> Tensor:
        return torch.cat([self.centred_psi(part) for part in grid.points.split(PIXELS_A_PASS)])

    def __getstate__(self) -> dict[str, object]:
        # Megabytes that are quick to compute again.
        return {**super().__getstate__(), "_psi_on": {}, "_quadrature": None}

    def surface(self, slit: Slit) -> Surface:
        total = sum(self.hidden(*part).sum(0) for part in pixel_passes(slit, self.device))
        return _SummedSurface(self, len(slit) * self.project(total / len(slit)))

    def densities(self, slits: Sequence[Slit], prior: Prior) -> list[Density]:
        if self._quadrature is None or self._quadrature.prior is not prior:
            self._quadrature = LinearQuadrature(self._psi_rows, prior)
        summaries = self.summaries(slits)
        integrals = self._quadrature.integrals(summaries)
        return [
            GridDensity(_SummedSurface(self, summary), prior, integral)
            for summary, integral in zip(summaries, integrals, strict=True)
        ]

    def summaries(self, slits: Sequence[Slit]) -> Tensor:
        """(S, rank). The pixels of all slits go through the network as one long row."""
        columns = [torch.cat([getattr(slit, name) for slit in slits]) for name in _COLUMNS]
        pixels = torch.stack(columns).float().to(self.device)
        counts = torch.tensor([len(slit) for slit in slits])
        owner = torch.repeat_interleave(counts)
        total = pixels.new_zeros(len(slits), self.project.in_features)
        for part, owners in zip(pixels.split(_IN_CACHE, 1), owner.split(_IN_CACHE), strict=True):
            first, last = int(owners[0]), int(owners[-1]) + 1
            belongs = (torch.arange(first, last)[:, None] == owners).to(total)
            total[first:last] += belongs @ self.hidden(*part)
        lengths = counts[:, None].to(total)
        return lengths * self.project(total / lengths)

    def objective(self, batch: GridBatch) -> Tensor:
        """-log q(theta | slit), with theta on a randomly shifted grid that also gives Z.

        Slits are scored whole and in parts. Short ones teach the shape of the likelihood; long
        ones punish the small biases that add up over many pixels. A part's posterior is wide, so
        it need only pick its theta from those of some rival slits, which is cheaper than the grid.
        Where the simulator scores its facets, each pixel's slope in theta has a label too.
        """
        grid, log_prior, truth, columns, *_ = batch
        groups, rivals = truth.shape
        with fast_precision(grid.device, batch.bfloat16):
            hidden = self.hidden(*columns)
        totals = hidden.view(groups, rivals, -1, _PART_PIXELS, hidden.shape[-1]).sum(3).float()
        parts = _PART_PIXELS * self.project(totals / _PART_PIXELS)
        psi = self.psi(grid)
        psi = psi - psi.mean(0)
        whole = (parts.sum(2) @ psi.T + log_prior).log_softmax(-1).gather(-1, truth[..., None])
        among_rivals = (parts.flatten(1, 2) @ psi[truth].mT).log_softmax(-1)
        in_parts = among_rivals.view(groups, rivals, -1, rivals).diagonal(dim1=1, dim2=3)
        if batch.scores is None:
            return -whole.mean() - _PART_WEIGHT * in_parts.mean()
        labels, scale = batch.scores
        slopes = score_loss(self._scores(hidden.float(), grid[truth.flatten()], scale), labels)
        weight = _POLISH_SCORE_WEIGHT if batch.polishing else _SCORE_WEIGHT
        return -whole.mean() - _PART_WEIGHT / 2 * in_parts.mean() + weight * slopes

    def _scores(self, hidden: Tensor, theta: Tensor, scale: Tensor) -> Tensor:
        """(S, N, D): the change of each pixel's log likelihood for a step of `scale`."""
        nudge = _NUDGE * scale.diag_embed()
        above, below = self.psi(theta[:, None] + torch.stack([nudge, -nudge]))
        slope = (above - below) / (2 * _NUDGE)
        return hidden @ (slope @ self.project.weight).mT + (slope @ self.project.bias)[:, None]


def score_loss(scores: Tensor, labels: Tensor) -> Tensor:
    """Both (S, N, D). In the metric of the Fisher information, it is a long slit's excess KL."""
    information = (scores.mT @ scores).detach() / scores.shape[1]
    floor = _LEAST_INFORMATION * torch.eye(scores.shape[2], device=scores.device)
    error = scores - labels
    return 0.5 * ((error @ torch.linalg.inv(information + floor)) * error).sum(-1).mean()


def pixel_passes(slit: Slit, device: torch.device, size: int = PIXELS_A_PASS) -> tuple[Tensor, ...]:
    """mu, q, u and sigma as (4, at most size) pieces."""
    return torch.stack([slit.mu, slit.q, slit.u, slit.sigma]).float().to(device).split(size, 1)


class _SummedSurface(Surface):
    def __init__(self, network: GridNPE, summary: Tensor) -> None:
        self._network, self._summary = network, summary

    def at(self, theta: Tensor) -> Tensor:
        return (self._network.centred_psi(theta) @ self._summary).cpu()

    def on_grid(self, grid: Grid) -> Tensor:
        return (self._summary @ self._network.psi_on(grid)).cpu().view(grid.shape)
