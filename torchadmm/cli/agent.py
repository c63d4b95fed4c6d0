"""torchrun for the recipes in launch/: `python -m torchadmm.cli.agent` takes torchrun's arguments.

torchrun restarts its ranks on any exit code but 0, and then reports the failure with a traceback and the code 1. This
runs the same agent, but exits with the ranks' code, and does not restart on 2 or 3, which would only come again.
"""

import logging
import signal
import sys
from collections.abc import Sequence

from torch.distributed import run as torchrun
from torch.distributed.elastic.agent.server.api import RunResult, WorkerGroup
from torch.distributed.elastic.agent.server.local_elastic_agent import LocalElasticAgent
from torch.distributed.elastic.multiprocessing import SignalException
from torch.distributed.elastic.multiprocessing.errors import ChildFailedError
from torch.distributed.elastic.rendezvous import RendezvousError
from torch.distributed.launcher import api

from torchadmm.cli import console
from torchadmm.cli.console import Exit
from torchadmm.cli.workers import FINAL, verdict


class _Ended(Exception):
    """Carries the exit code past torchrun's restarts and its report."""


class _Agent(LocalElasticAgent):
    def run(self, role: str = "default") -> RunResult:
        try:
            return super().run(role)
        except SignalException as stop:  # the ranks have had the signal, and the time to save
            outcome = self._pcontext and self._pcontext.wait(0)
            codes = {rank: each.exitcode for rank, each in outcome.failures.items()} if outcome else {}
            raise _Ended(verdict(codes, stop.sigval) or Exit.SIGNAL + stop.sigval) from stop

    def _monitor_workers(self, worker_group: WorkerGroup) -> RunResult:
        result = super()._monitor_workers(worker_group)
        codes = {rank: failure.exitcode for rank, failure in result.failures.items()}
        if any(code in FINAL for code in codes.values()):
            raise _Ended(verdict(codes, None))
        return result

    def _restart_workers(self, worker_group: WorkerGroup) -> None:
        console.say("note", "a rank failed or a node joined, so this node's ranks start again.")
        super()._restart_workers(worker_group)


def main(words: Sequence[str]) -> int:
    logging.getLogger("torch.distributed.elastic").setLevel(logging.CRITICAL)
    api.LocalElasticAgent = _Agent  # type: ignore[misc]  # torchrun has no option for it
    try:
        torchrun.run(torchrun.parse_args(words))
    except _Ended as ended:
        return ended.args[0]
    except ChildFailedError as error:
        return verdict({rank: failure.exitcode for rank, failure in error.failures.items()}, None)
    except KeyboardInterrupt:
        return Exit.SIGNAL + signal.SIGINT
    except ValueError as error:  # such as a rank for each GPU, where there is none
        console.say("error", f"torchrun cannot start the ranks: {error}")
        return Exit.BAD_INPUT
    except (RuntimeError, RendezvousError, OSError) as error:
        console.say("error", f"this node cannot reach the others: {error}")
        return Exit.FAILURE
    return Exit.OK


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
