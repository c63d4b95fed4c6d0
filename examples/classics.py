"""Three textbook ADMM jobs, each one call with default options. It draws classics.png, and needs matplotlib.

Data: a photograph of the Summer Palace by danielbuechele (CC BY 2.0), as shipped with scikit-learn.
The rest is generated.
"""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_sample_image

from torchadmm import LeastSquares, solve_two_block
from torchadmm.penalties import L1, GroupL2, NuclearNorm

torch.manual_seed(0)
real = torch.float64


def gradient(image):
    return torch.stack([image.diff(dim=0, append=image[-1:]), image.diff(dim=1, append=image[:, -1:])])


# Total-variation denoising (Rudin, Osher and Fatemi, 1992): ½‖x − noisy‖² + 0.07·Σ‖the gradient at a pixel‖.
# The solver finds that the x-step is a convolution, and takes it with a cosine transform.
photograph = torch.tensor(load_sample_image("china.jpg")[20:340:2, :480:2].mean(2) / 255)
noisy = photograph + 0.1 * torch.randn_like(photograph)
pixels = torch.arange(noisy.numel()).reshape(noisy.shape)
denoised = solve_two_block(LeastSquares(1, noisy), GroupL2(0.07, pixels), noisy, M=gradient)

# Trend filtering (Kim, Koh, Boyd and Gorinevsky, 2009): a penalty on second differences leaves few kinks.
# Here the x-step is banded.
trend = (0.05 * torch.randn(8, dtype=real)).repeat_interleave(1250).cumsum(0)
series = trend + 15 * torch.randn_like(trend)
filtered = solve_two_block(LeastSquares(1, series), L1(1e5), series, M=lambda x: x.diff(n=2))

# Robust PCA (Candès, Li, Ma and Wright, 2011): x + z = spoilt, where x has a low rank and z is sparse.
rows, columns = torch.linspace(0, 6, 80, dtype=real)[:, None], torch.linspace(0, 9, 120, dtype=real)
pattern = rows.sin() * columns.cos() + (3 * rows).cos() * (2 * columns).sin() / 2
spoilt = pattern.where(torch.rand(pattern.shape) > 0.1, 3 * torch.randn_like(pattern))
split = solve_two_block(NuclearNorm(1.0), L1(120**-0.5), torch.zeros_like(spoilt), N=1, c=spoilt)

figure, (before, after) = plt.subplots(2, 3, figsize=(10, 4.8), layout="constrained")
for axes, image, line, matrix in (before, noisy, series, spoilt), (after, denoised.x, filtered.x, split.x):
    axes[0].imshow(image.numpy(), cmap="gray", vmin=0, vmax=1)
    axes[1].plot(line.numpy(), linewidth=0.3 if line is series else 1.5)
    axes[1].set_ylim(float(series.min()), float(series.max()))
    axes[2].imshow(matrix.numpy(), cmap="RdBu", vmin=-2, vmax=2)
results = {"total variation": denoised, "trend filtering": filtered, "robust PCA": split}
for top, bottom, (name, result) in zip(before, after, results.items(), strict=True):
    print(f"{name}: {result.status} in {result.n_iter} iterations, by {result.x_solver}")
    top.set(title=name, xticks=[], yticks=[])
    bottom.set(xlabel=f"{result.status} in {result.n_iter} iterations", xticks=[], yticks=[])
figure.savefig("classics.png", dpi=80)
