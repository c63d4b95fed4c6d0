"""Fit on Ray Train, with a rank on each share of a Dataset. Copy `fit` into your job, or try it on Parquet files:

python launch/on_ray.py DATA TARGET RANKS MODEL
"""

import sys
import tempfile
from pathlib import Path

import pyarrow as pa
import ray.data
import ray.train
from ray.train.torch import TorchTrainer

import torchadmm


def fit(estimator, dataset: ray.data.Dataset, target: str, ranks: int, run_config: ray.train.RunConfig | None = None):
    """A fitted copy of the estimator. Every other column is a feature."""
    # The trainer's own `datasets=` would drop rows, to make the shares equal.
    shares = dataset.materialize().split(ranks)
    schema = dataset.schema()
    no_rows = pa.schema(zip(schema.names, schema.types, strict=True)).empty_table()
    if target not in schema.names:
        raise torchadmm.InputError(f"the dataset has no column {target!r}.")

    def rank():  # Ray has started the process group
        share = shares[ray.train.get_context().get_world_rank()]
        blocks = list(share.iter_batches(batch_size=None, batch_format="pyarrow"))
        table = pa.concat_tables(blocks, promote_options="permissive") if blocks else no_rows
        try:
            estimator.set_params(distributed=True).fit(table.drop_columns(target), table[target].to_numpy())
        except ValueError as error:  # all ranks have it. Raised here, it would come wrapped in each one's traceback
            return b"", str(error)
        with tempfile.TemporaryDirectory() as folder:
            torchadmm.save(estimator, path := Path(folder, "model"))
            return path.read_bytes(), ""

    trainer = TorchTrainer(rank, scaling_config=ray.train.ScalingConfig(num_workers=ranks), run_config=run_config)
    model, error = trainer.fit().return_value  # rank 0's
    if error:
        raise torchadmm.InputError(error)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model")).write_bytes(model)
        return torchadmm.load(path)


if __name__ == "__main__":
    data, target, ranks, out = sys.argv[1:]
    estimator = torchadmm.LogisticRegression(alpha=1e-3, standardize=True)
    model = fit(estimator, ray.data.read_parquet(data), target, int(ranks))
    torchadmm.save(model, out)
    print(model.result_.message)
