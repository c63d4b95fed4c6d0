"""A first fit: sparse logistic regression, with a proof of how close it is to the optimum.

Data: Breast Cancer Wisconsin (Diagnostic), by Wolberg, Street and Mangasarian, as shipped with scikit-learn.
"""

from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split

import torchadmm

data = load_breast_cancer()
X, X_test, y, y_test = train_test_split(data.data, data.target, random_state=0)

# The solver needs no scaling. `standardize` is a choice of model: it makes the penalty treat all columns alike.
model = torchadmm.LogisticRegression(alpha=0.02, l1_ratio=1.0, standardize=True).fit(X, y)
result = model.result_

# The gap bounds (objective − optimum) / optimum, so it brackets an optimum that nobody has computed.
lowest = result.objective / (1 + result.gap)
print(result.message)
print(f"The optimum lies between {lowest:.12f} and {result.objective:.12f}.")

for name, coefficient in zip(data.feature_names, model.coef_[0], strict=True):
    if coefficient:
        print(f"{name:>24}{coefficient:10.3f}")

# A model file holds arrays and JSON, and no pickle. `torchadmm show tumours.safetensors` reads it too.
torchadmm.save(model, "tumours.safetensors")
accuracy = torchadmm.load("tumours.safetensors").score(X_test, y_test)
print(f"Held-out accuracy: {accuracy:.1%}")
