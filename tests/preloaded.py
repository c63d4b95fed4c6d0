"""What the fork server imports once, so that no rank or node of a test has to."""

import gc
from importlib import import_module

import torchadmm

MODULES = [
    *("pytest", "sklearn.linear_model", "sklearn.utils.estimator_checks", "statsmodels.api", "torch.distributed.run"),
    "torch._dynamo",  # which the first optimizer imports
    *("torchadmm.cli.agent", "torchadmm.cli.rank", "torchadmm.io.dataset", "torchadmm.transport.process_group"),
    *("benchmarks.kills", "tests.machines", "tests.pretend"),
]

gc.disable()
for name in MODULES:
    import_module(name)
for name in torchadmm.__all__:
    getattr(torchadmm, name)
gc.freeze()  # or else each child's collector walks all this, and so copies its pages
gc.enable()
