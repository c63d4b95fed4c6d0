"""A lasso path shows the order in which features enter, and cross-validation says where to stop.

Data: the diabetes study of Efron, Hastie, Johnstone and Tibshirani (2004), as shipped with scikit-learn.
"""

from sklearn.datasets import load_diabetes

import torchadmm

data = load_diabetes()
X, y = data.data, data.target

# The grid starts where every coefficient is zero. Each point starts from the last, and has its own certificate.
path = torchadmm.fit_path(torchadmm.Lasso(), X, y, alphas=30)
entries = sorted((used.argmax(), name) for used, name in zip(path.coefs.T != 0, data.feature_names, strict=True))
for point, name in entries:
    print(f"{name:>4} has entered at alpha = {path.alphas[point]:.4f}")
print(f"The largest gap on the path is {max(result.gap for result in path.results):.0e}.")

# With distributed=True each rank would draw the folds inside its own rows, so that no row moves.
model = torchadmm.LassoCV(alphas=path.alphas, cv=5).fit(X, y)
losses = model.cv_losses_.mean(axis=1)
print(f"Least held-out loss: alpha = {model.alpha_:.4f}, with {(model.coef_ != 0).sum()} features.")

# The one-standard-error rule takes the largest alpha whose loss cannot be told from the least.
error = model.cv_losses_[losses.argmin()].std(ddof=1) / 5**0.5
simpler = (losses <= losses.min() + error).argmax()
print(f"Within one error of it: alpha = {model.alphas_[simpler]:.4f}, with {(model.coef_path_[simpler] != 0).sum()}.")
