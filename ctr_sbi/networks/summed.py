"""A posterior network with the independence of the pixels built in.

    log q(theta | slit) = log prior(theta) + [ sum_i phi(pixel_i) ] . psi(theta) - log Z.

Z is summed on a grid, so q never leaks outside the prior, and the sum takes any number of pixels.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ctr_sbi.densities.density import Density, GridDensity
from ctr_sbi.densities.surface import Surface
from ctr_sbi.networks import layers
from ctr_sbi.networks.network import Network, Step
from ctr_sbi.networks.soft_labels import labelled_pixels, score_loss
from ctr_sbi.parameters.box import Box, Grid
from ctr_sbi.parameters.linear import LinearQuadrature
from ctr_sbi.parameters.prior import Prior
from ctr_sbi.simulators.draws import uniform
from ctr_sbi.simulators.protocol import traits_of
from ctr_sbi.slit import Slit

PIXELS_A_PASS, _IN_CACHE = 8192, 4096
_COLUMNS = ("mu", "q", "u", "sigma")
# Nodes of the grid that gives Z in training, by the number of parameters.
_TRAINING_GRID = {1: (128,), 2: (32, 24), 3: (12, 10, 10)}
# 0 draws theta evenly over the grid's nodes, which crowd around a = 0; 1 draws it from the prior.
_TOWARDS_PRIOR = 0.6
# Pixels in a part of a slit, the weight of the parts in the loss, and the rivals of each.
_PART_PIXELS, _PART_WEIGHT, _RIVALS = 4, 6.0, 64
# Slits double in length over this share of the steps, from the shortest to the longest.
_GROWTH_SHARE, _SCORED_GROWTH_SHARE = 0.5, 0.7
_SHORTEST_SLIT, _LONGEST_SLIT, _LONGEST_SCORED_SLIT = 8, 128, 512
# The weight of the labelled slopes, before and in the polish, and their finite difference's step.
_SCORE_WEIGHT, _POLISH_SCORE_WEIGHT, _NUDGE = 24.0, 72.0, 0.015


class SummedNetwork(Network):
    # It learns about a tenth faster when the optimizer remembers fewer steps.
    betas, precondition_every = (0.9, 0.95), 10
    batched = True

    def __init__(
        self, box: Box, *, mirror: bool, width: int, depth: int, rank: int, theta_width: int
    ) -> None:
        super().__init__(box, mirror=mirror)
        if len(box) not in _TRAINING_GRID:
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

    def loss(self, step: Step) -> Tensor:
        """-log q(theta | slit), with theta on a randomly shifted grid that also gives Z.

        Slits are scored whole and in parts. Short ones teach the shape of the likelihood; long
        ones punish the small biases that add up over many pixels. A part's posterior is wide, so
        it need only pick its theta from those of some rival slits, which is cheaper than the grid.
        Where the simulator scores its facets, each pixel's slope in theta has a label too.
        """
        scored = traits_of(step.simulator).scored_facets is not None
        pixels = _slit_length(step, scored)
        slits = max(step.pixels // pixels, 1)
        rivals = min(slits, _RIVALS)
        groups = slits // rivals
        grid = _shifted_grid(self.box, pixels, step.generator)
        log_prior = (-_TOWARDS_PRIOR * self.box.log_jacobian(grid)).log_softmax(0)
        truth = _spread_draws(log_prior.exp(), groups, rivals, step.generator)
        theta = grid[truth.flatten()]
        if scored:
            columns, labels, scale = labelled_pixels(step, theta, pixels)
        else:
            _, columns = step.observe(theta, pixels)
        with step.fast_precision():
            hidden = self.hidden(*columns)
        totals = hidden.view(groups, rivals, -1, _PART_PIXELS, hidden.shape[-1]).sum(3).float()
        parts = _PART_PIXELS * self.project(totals / _PART_PIXELS)
        psi = self.psi(grid)
        psi = psi - psi.mean(0)
        whole = (parts.sum(2) @ psi.T + log_prior).log_softmax(-1).gather(-1, truth[..., None])
        among_rivals = (parts.flatten(1, 2) @ psi[truth].mT).log_softmax(-1)
        in_parts = among_rivals.view(groups, rivals, -1, rivals).diagonal(dim1=1, dim2=3)
        if not scored:
            return -whole.mean() - _PART_WEIGHT * in_parts.mean()
        slopes = score_loss(self._scores(hidden.float(), theta, scale), labels)
        weight = _POLISH_SCORE_WEIGHT if step.polishing else _SCORE_WEIGHT
        return -whole.mean() - _PART_WEIGHT / 2 * in_parts.mean() + weight * slopes

    def _scores(self, hidden: Tensor, theta: Tensor, scale: Tensor) -> Tensor:
        """(S, N, D): the change of each pixel's log likelihood for a step of `scale`."""
        nudge = _NUDGE * scale.diag_embed()
        above, below = self.psi(theta[:, None] + torch.stack([nudge, -nudge]))
        slope = (above - below) / (2 * _NUDGE)
        return hidden @ (slope @ self.project.weight).mT + (slope @ self.project.bias)[:, None]


def _slit_length(step: Step, scored: bool) -> int:
    """Longer slits give a noisier gradient, which only the labels of the pixels make up for."""
    wanted = min(step.domain.pixels[1], step.pixels / 16) if scored else 0
    longest = min(max(wanted, _LONGEST_SLIT), _LONGEST_SCORED_SLIT)
    growth = min(step.progress / (_SCORED_GROWTH_SHARE if scored else _GROWTH_SHARE), 1)
    return _SHORTEST_SLIT * 2 ** round(growth * math.log2(longest / _SHORTEST_SLIT))


def _shifted_grid(box: Box, pixels: int, generator: torch.Generator) -> Tensor:
    """(nodes, D). Short slits come in greater number, and resolve less: they get fewer nodes."""
    shape = [n if pixels > _LONGEST_SLIT // 4 else n // 2 for n in _TRAINING_GRID[len(box)]]
    axes = [(torch.arange(n, device=generator.device) + uniform(generator)) / n for n in shape]
    return box.from_unit(torch.cartesian_prod(*axes).view(-1, len(shape)))


def _spread_draws(mass: Tensor, groups: int, size: int, generator: torch.Generator) -> Tensor:
    """(groups, size) indices. Each group is spread evenly, which quiets the gradient."""
    levels = (torch.arange(size, device=mass.device) + uniform(generator, groups, size)) / size
    return torch.searchsorted(mass.cumsum(0), levels).clamp_max(len(mass) - 1)


def pixel_passes(slit: Slit, device: torch.device, size: int = PIXELS_A_PASS) -> tuple[Tensor, ...]:
    """mu, q, u and sigma as (4, at most size) pieces."""
    return torch.stack([slit.mu, slit.q, slit.u, slit.sigma]).float().to(device).split(size, 1)


class _SummedSurface(Surface):
    def __init__(self, network: SummedNetwork, summary: Tensor) -> None:
        self._network, self._summary = network, summary

    def at(self, theta: Tensor) -> Tensor:
        return (self._network.centred_psi(theta) @ self._summary).cpu()

    def on_grid(self, grid: Grid) -> Tensor:
        return (self._summary @ self._network.psi_on(grid)).cpu().view(grid.shape)
