"""Pools of real gloo ranks. Starting a rank costs seconds of imports, so the tests share one pool of each size."""

import multiprocessing
import os
import traceback
from datetime import timedelta

from benchmarks import hosts

PATIENCE = 120
PRELOAD = hosts._PRELOADED  # one fork server serves both, and whichever comes first starts it
PRELOAD.append("tests.preloaded")


def _serve(pipe, rank, size, store):
    os.environ.update(GLOO_SOCKET_IFNAME="lo" if os.path.exists("/sys/class/net/lo") else "lo0", OMP_NUM_THREADS="1")
    import torch
    import torch.distributed as dist

    from tests.machines import assume_the_reference

    assume_the_reference()
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", timedelta(seconds=PATIENCE), size, rank)
    while (job := pipe.recv()) is not None:
        function, arguments = job
        try:
            pipe.send(function(rank, size, *arguments))
        except Exception as error:
            error.add_note(traceback.format_exc())
            pipe.send(error)
    dist.destroy_process_group()


class Pool:
    def __init__(self, size, store):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(PRELOAD)
        self.pipes, self.processes = [], []
        for rank in range(size):
            ours, theirs = context.Pipe()
            self.pipes.append(ours)
            self.processes.append(context.Process(target=_serve, args=(theirs, rank, size, store), daemon=True))
            self.processes[-1].start()

    def outcomes(self, function, *arguments):
        """What the module-level `function(rank, size, *arguments)` returned or raised on each rank."""
        for pipe in self.pipes:
            pipe.send((function, arguments))
        outcomes = []
        for rank, pipe in enumerate(self.pipes):
            if not pipe.poll(PATIENCE):
                self.close()
                raise TimeoutError(f"rank {rank} hangs")
            outcomes.append(pipe.recv())
        return outcomes

    def run(self, function, *arguments):
        """As `outcomes`, but a rank's exception is raised here."""
        outcomes = self.outcomes(function, *arguments)
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
        return outcomes

    @property
    def alive(self):
        return all(process.is_alive() for process in self.processes)

    def close(self):
        for process in self.processes:
            process.kill()
            process.join()
