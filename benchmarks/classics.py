"""Total-variation denoising against scikit-image at equal accuracy, and trend filtering.

    python -m benchmarks.classics

Each solver's time is that of a whole call with the fewest iterations that reach the accuracy, on one thread.
"""

import time
import warnings
from collections.abc import Callable

import numpy as np
import torch
from skimage.data import camera
from skimage.restoration import denoise_tv_chambolle
from threadpoolctl import threadpool_limits
from torch import Tensor

from torchadmm import ConvergenceWarning, LeastSquares, solve_two_block
from torchadmm.penalties import L1, GroupL2

WEIGHT = 0.1
ACCURACIES = (1e-2, 1e-3, 1e-4, 1e-5)
REPEATS = 3


def gradient(image: Tensor) -> Tensor:
    return torch.stack([image.diff(dim=0, append=image[-1:]), image.diff(dim=1, append=image[:, -1:])])


def seconds(work: Callable[..., object], *arguments: object) -> float:
    times = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        work(*arguments)
        times.append(time.perf_counter() - began)
    return min(times)


def fewest(error: Callable[[int], float], accuracy: float) -> int:
    """Iterations, to within a tenth."""
    high = 1
    while error(high) > accuracy:
        high *= 2
    low = high // 2
    while high - low > max(1, high // 10):
        middle = (low + high) // 2
        low, high = (middle, high) if error(middle) > accuracy else (low, middle)
    return high


def denoising() -> None:
    noisy = torch.tensor(camera()[::2, ::2] / 255 + 0.1 * np.random.default_rng(0).standard_normal((256, 256)))
    pixels = torch.arange(noisy.numel()).reshape(noisy.shape)

    def ours(iterations: int) -> Tensor:
        f, g = LeastSquares(1, noisy), GroupL2(WEIGHT, pixels)
        return solve_two_block(f, g, noisy, M=gradient, max_iter=iterations).x

    def theirs(iterations: int) -> Tensor:
        return torch.from_numpy(denoise_tv_chambolle(noisy.numpy(), WEIGHT, eps=0, max_num_iter=iterations))

    def objective(x: Tensor) -> float:
        return float((x - noisy).square().sum() / 2 + WEIGHT * gradient(x).square().sum(0).sqrt().sum())

    best = objective(ours(5000))
    print("| error of the objective | torchadmm, s | scikit-image, s | ratio |\n|--:|--:|--:|--:|")
    for accuracy in ACCURACIES:
        own, peer = (
            seconds(solve, fewest(lambda k, solve=solve: objective(solve(k)) / best - 1, accuracy))
            for solve in (ours, theirs)
        )
        print(f"| {accuracy:.0e} | {own:.3f} | {peer:.3f} | {own / peer:.1f} |", flush=True)


def trend_filtering(size: int = 10_000) -> None:
    random = np.random.default_rng(0)
    series = torch.tensor(random.uniform(-0.5, 0.5, size // 100).repeat(100).cumsum() + 20 * random.normal(size=size))
    began = time.perf_counter()
    result = solve_two_block(LeastSquares(1, series), L1(5000.0), series, M=lambda x: x.diff(n=2))
    print(f"trend filtering on {size} points: {result.status} in {time.perf_counter() - began:.2f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    torch.set_num_threads(1)
    with threadpool_limits(1):
        denoising()
        trend_filtering()
