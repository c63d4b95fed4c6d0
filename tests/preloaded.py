"""What the fork server imports once, so that no rank or node of a test has to."""

import gc
import inspect
from importlib import import_module

import torchadmm

MODULES = [
    *("pytest", "packaging.requirements", "sklearn.utils.estimator_checks", "statsmodels.api"),
    "torch._dynamo",  # which the first optimizer imports
    *("torchadmm.cli.agent", "torchadmm.cli.rank", "torchadmm.io.dataset", "torchadmm.transport.process_group"),
    *("benchmarks.kills", "tests.machines", "tests.pretend"),
]

gc.disable()
for name in MODULES:
    import_module(name)
for name in torchadmm.__all__:
    getattr(torchadmm, name)
inspect.stack()  # torchrun's agent calls it, and the first call looks up the file of every module
gc.freeze()  # or else each child's collector walks all this, and so copies its pages
gc.enable()
