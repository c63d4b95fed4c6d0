"""Survival data, and Efron's partial likelihood as the textbook writes it, with a loop over the events."""

import numpy as np
import torch


def cohort(seed, rows=120, features=4, strata=3, ties=True):
    """X, time, and the keywords of `fit`."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, features)) * rng.uniform(0.5, 3, features) + rng.uniform(-2, 2, features)
    time = rng.exponential(np.exp(0.5 * X[:, 1] - 0.4 * X[:, 0]))
    time = np.ceil(2 * np.log(time)) if ties else time
    return X, time, {"event": rng.random(rows) < 0.7, "strata": rng.integers(0, strata, rows)}


def efron(scores, time, event, strata, sample_weight=None):
    """The weighted sum of the losses, as a torch function of the scores and the weights."""
    weights = torch.ones(len(time), dtype=torch.float64) if sample_weight is None else torch.as_tensor(sample_weight)
    counted, loss = weights.detach().numpy() > 0, 0 * scores.sum()
    for stratum, moment in set(zip(strata[event & counted], time[event & counted], strict=True)):
        at_risk = counted & (strata == stratum) & (time >= moment)
        tied = torch.from_numpy(((time == moment) & event)[at_risk])
        w, s, d = weights[at_risk], scores[at_risk], int(tied.sum())
        present = 1 - tied * torch.arange(d, dtype=torch.float64)[:, None] / d
        mean = w[tied].mean()
        loss = loss + mean * (s + (present * w / mean).log()).logsumexp(1).sum() - w[tied] @ s[tied]
    return loss


def mean_loss(X, time, coef, **given):
    """And its gradient."""
    coef = torch.tensor(coef, requires_grad=True)
    loss = efron(torch.from_numpy(X) @ coef, time, **given) / np.sum(given.get("sample_weight", len(X)))
    return loss.item(), torch.autograd.grad(loss, coef)[0].numpy()
