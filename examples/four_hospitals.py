"""Four hospitals fit one sparse model through a hub, on this machine's loopback, and get the model of the pooled rows.

It prints each command as a hospital or the hub's keeper would type it, and needs `torchadmm[federation]`. Data: Breast
Cancer Wisconsin (Diagnostic), by Wolberg, Street and Mangasarian, as shipped with scikit-learn, and dealt out here.
"""

import json
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

import torchadmm

HOSPITALS = ["north", "east", "south", "west"]
ALPHA = 0.02

# The hospitals differ in size and in their patients: the first sees the smallest tumours, and the last the largest.
cancer = load_breast_cancer()
X, malignant = cancer.data, 1 - cancer.target
patients = dict(zip(HOSPITALS, np.split(np.argsort(X[:, 0], kind="stable"), [120, 330, 460]), strict=True))

with socket.create_server(("127.0.0.1", 0)) as free:
    port = free.getsockname()[1]
roster = f'address = "127.0.0.1:{port}"\nhub = "hub.pem"\nsites = {json.dumps([f"{name}.pem" for name in HOSPITALS])}\n'

with ExitStack() as stack:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))

    def start(command):
        print(f"$ torchadmm {command}", flush=True)
        words = [sys.executable, "-m", "torchadmm", *command.split()]
        process = stack.enter_context(subprocess.Popen(words, cwd=folder, stdout=subprocess.PIPE, text=True))
        stack.callback(process.kill)
        return process

    def output(process):
        text = process.communicate()[0]
        if process.returncode:
            sys.exit(f"torchadmm {process.args[3]} ended with the code {process.returncode}.")
        return text

    print("Each party makes its own key, and hands round the certificate.")
    for process in [start(f"identity {name}") for name in ["hub", *HOSPITALS]]:
        output(process)
    (folder / "roster.toml").write_text(roster)
    print(f"\nAll keep the same roster.toml:\n{roster}")

    print("The hub adds up masked numbers. Each hospital dials it, and reads only its own table.")
    hub = start("hub roster.toml --key hub.key")
    fits = []
    for name, rows in patients.items():
        table, header = np.column_stack([X[rows], malignant[rows]]), ",".join([*cancer.feature_names, "malignant"])
        np.savetxt(folder / f"{name}.csv", table, fmt="%.10g", delimiter=",", header=header, comments="")
        model = f"--target malignant --loss logistic --alpha {ALPHA} --l1-ratio 1 --standardize --tol 1e-10"
        fits.append(start(f"fit {name}.csv {model} --roster roster.toml --key {name}.key --out {name}.safetensors"))
    reports = [json.loads(output(process)) for process in fits]
    hub.terminate()
    print(f"\nThe hub's log:\n{hub.communicate()[0]}")
    models = [torchadmm.load(folder / f"{name}.safetensors") for name in HOSPITALS]

for (name, rows), report in zip(patients.items(), reports, strict=True):
    print(
        f"{name:6}{len(rows):4} patients,{malignant[rows].mean():5.0%} malignant: {report['status']} "
        f"in {report['rounds']} rounds, with a duality gap of {report['gap']:.0e}"
    )

# What no hospital could do: scikit-learn, on all the rows in one table.
scaler = StandardScaler().fit(X)
pooled = LogisticRegression(C=1 / (ALPHA * len(X)), l1_ratio=1, solver="saga", tol=1e-9, max_iter=10**5, random_state=0)
pooled.fit(scaler.transform(X), malignant)
coefs = np.array([model.coef_.ravel() * scaler.scale_ for model in models])

print(f"\n{'per standard deviation':24}{'federation':>12}{'pooled':>12}")
for j in np.flatnonzero(coefs.any(axis=0) | pooled.coef_.any(axis=0)):
    print(f"{cancer.feature_names[j]:24}{coefs[0, j]:12.5f}{pooled.coef_[0, j]:12.5f}")
difference = np.abs(coefs - pooled.coef_).max()
print(f"\nEvery hospital's coefficients are within {difference:.0e} of scikit-learn's on the pooled rows.")
