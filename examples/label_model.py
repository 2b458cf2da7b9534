"""A Bayesian mixture of three unit normals with unknown means, as a finite sum."""

import itertools
import math

import torch

import jeffreys as jf

TRUE_MEANS, PRIOR_SCALE = torch.tensor([-2.0, 0.5, 3.0], dtype=torch.float64), 5.0


def make_data(size):
    """Readings to one decimal place."""
    generator = torch.Generator().manual_seed(0)
    centres = TRUE_MEANS[torch.randint(3, (size,), generator=generator)]
    return (centres + torch.randn(size, generator=generator)).round(decimals=1)


def log_likelihoods(means, readings):
    """`(n, 3)` means and `(m,)` readings give `(n, m)`."""
    each = -0.5 * (readings - means.T[:, :, None]).square()
    return each.logsumexp(0) - math.log(3 * math.sqrt(math.tau))


def log_prior(means):
    return torch.distributions.Normal(0, PRIOR_SCALE, validate_args=False).log_prob(means).sum(1)


def posterior(data):
    """The mean of the terms is -log(prior x likelihood), so log Z is the evidence."""

    def terms(means, index):
        return -log_prior(means)[:, None] - len(data) * log_likelihoods(means, data[index])

    return jf.FiniteSum(terms, 3, size=len(data), batch_size=100, names=["m1", "m2", "m3"])


def exact_answers(potential):
    """log Z and the sorted means, by Laplace's method. Its error falls as 1 / size."""

    def whole(means):  # one call, so that autograd can differentiate twice
        return potential.terms(
            means[None], torch.arange(potential.size, device=means.device)
        ).mean()

    means = TRUE_MEANS
    for _ in range(8):
        hessian = torch.autograd.functional.hessian(whole, means)
        means = means - torch.linalg.solve(
            hessian, torch.autograd.functional.jacobian(whole, means)
        )
    log_volume = 1.5 * math.log(math.tau) - 0.5 * hessian.logdet()
    return float(math.log(6) + log_volume - whole(means)), means


def labelling(means):
    """Which of the six orders each row of means is in, `(n, 6)`."""
    orders = torch.tensor(list(itertools.permutations(range(3))), device=means.device)
    return (means.argsort(1)[:, None] == orders).all(2)
