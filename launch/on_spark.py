"""Fit on Spark, with a rank on each partition of a DataFrame. Copy `fit` into your job, or try it on Parquet files:

spark-submit launch/on_spark.py DATA TARGET RANKS MODEL
"""

import socket
import sys
import tempfile
from pathlib import Path

import pyarrow as pa
import torch.distributed as dist
from pyspark import BarrierTaskContext
from pyspark.sql import DataFrame, SparkSession

import torchadmm


def fit(estimator, frame: DataFrame, target: str):
    """A fitted copy of the estimator. Every other column is a feature. All partitions must be able to run at once."""
    no_rows = frame.select(*frame.drop(target).columns, target).limit(0).toArrow()

    def rank(batches):
        rows = list(batches)
        table = pa.Table.from_batches(rows) if rows else no_rows
        task = BarrierTaskContext.get()
        me, tasks = task.partitionId(), task.getTaskInfos()
        host = tasks[0].address.rpartition(":")[0].strip("[]")
        listener = socket.create_server((host, 0)) if me == 0 else None
        port = int(task.allGather(str(listener.getsockname()[1]) if listener else "")[0])
        store = dist.TCPStore(host, port, is_master=me == 0, master_listen_fd=listener and listener.detach())
        dist.init_process_group("gloo", store=store, rank=me, world_size=len(tasks))
        try:
            estimator.set_params(distributed=True).fit(table.drop_columns(target), table[target].to_numpy())
        except ValueError as error:  # all ranks have it. Raised here, it would have Spark run the stage again
            yield pa.record_batch({"model": [b""], "error": [str(error)]})
        else:
            with tempfile.TemporaryDirectory() as folder:
                torchadmm.save(estimator, path := Path(folder, "model"))
                yield pa.record_batch({"model": [path.read_bytes() if me == 0 else b""], "error": [""]})
        finally:
            dist.destroy_process_group()  # Spark reuses this process

    first = frame.mapInArrow(rank, "model binary, error string", barrier=True).collect()[0]
    if first.error:
        raise torchadmm.InputError(first.error)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model")).write_bytes(first.model)
        return torchadmm.load(path)


if __name__ == "__main__":
    data, target, ranks, out = sys.argv[1:]
    frame = SparkSession.builder.getOrCreate().read.parquet(data).repartition(int(ranks))
    model = fit(torchadmm.LogisticRegression(alpha=1e-3, standardize=True), frame, target)
    torchadmm.save(model, out)
    print(model.result_.message)
