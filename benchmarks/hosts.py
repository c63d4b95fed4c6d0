"""Nodes on one Linux machine: network namespaces on a private bridge, and torchrun's agent as a forked process.

The namespaces have no route to anything else. They need root and iproute2, and a delay needs vde-switch and
vde-wirefilter, which work on kernels without netem.
"""

import ctypes
import multiprocessing
import os
import secrets
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

_CLONE_NEWNET = 0x40000000
_PRELOADED = ["torch.distributed.launcher.api", "sklearn.datasets", "torchadmm.estimators.classification"]


@dataclass(frozen=True)
class Host:
    namespace: str
    address: str
    switch: str  # the namespace of the bridge
    port: str  # this host's, on the bridge

    def enter(self) -> None:
        """Move this thread, and those that it starts, to the host."""
        with open(f"/run/netns/{self.namespace}") as handle:
            if ctypes.CDLL(None, use_errno=True).setns(handle.fileno(), _CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), "setns failed")

    def cut_off(self) -> None:
        """Drop its packets silently, so that no connection is reset."""
        _ip(self.switch, f"link set {self.port} nomaster")

    def reconnect(self) -> None:
        _ip(self.switch, f"link set {self.port} master bridge0")


def obstacle(*, delay: bool = False) -> str | None:
    """Why `network` cannot work here, if it cannot."""
    for tool in ("ip", "vde_switch", "wirefilter") if delay else ("ip",):
        if shutil.which(tool) is None:
            return f"{tool} is not installed"
    try:
        with network(1):
            return None
    except subprocess.CalledProcessError as error:
        return f"cannot make a network namespace: {error.stderr.strip()}"


@contextmanager
def network(count: int, delay_ms: float = 0) -> Iterator[list[Host]]:
    """Hosts whose interface is eth0. Packets to and from the first are delayed, by `delay_ms` in each direction."""
    switch = f"torchadmm-{secrets.token_hex(3)}"
    hosts = [Host(f"{switch}-{k}", f"10.203.0.{k + 1}", switch, f"port{k}") for k in range(count)]
    with ExitStack() as stack:
        for namespace in (switch, *(host.namespace for host in hosts)):
            _run("ip", "netns", "add", namespace)
            stack.callback(_run, "ip", "netns", "delete", namespace)
        _ip(switch, "link add bridge0 up type bridge")
        for host in hosts:
            _ip(switch, f"link add {host.port} up master bridge0 type veth peer name eth0 netns {host.namespace}")
            _ip(host.namespace, f"address add {host.address}/24 dev eth0", "link set eth0 up", "link set lo up")
        if delay_ms:
            _delay(hosts[0], delay_ms, stack)
        yield hosts


@contextmanager
def process(function: Callable[..., object], *arguments: object, host: Host | None = None) -> Iterator:
    """`function(*arguments)` in a process of its own, forked from a server that has imported torch once for all."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOADED)
    child = context.Process(target=_main, args=(host, function, arguments))
    child.start()
    try:
        yield child
    finally:
        child.terminate()  # an agent then ends its workers
        child.join(5)
        child.kill()
        child.join()


def agent(options: dict, work: Callable[..., object], *arguments: object) -> None:
    """What `torchrun` runs on a node, with its rendezvous and restarts, but with forked workers that start at once."""
    from torch.distributed.launcher.api import LaunchConfig, elastic_launch

    alone = {"min_nodes": 1, "max_nodes": 1, "rdzv_endpoint": "127.0.0.1:0", "local_addr": "127.0.0.1"}
    fixed = {"run_id": "fit", "rdzv_backend": "c10d", "start_method": "fork", "monitor_interval": 0.05}
    elastic_launch(LaunchConfig(**(alone | fixed | options)), work)(*arguments)


def _main(host: Host | None, function: Callable[..., object], arguments: tuple) -> None:
    import torch
    from threadpoolctl import threadpool_limits

    if host is not None:
        host.enter()
    os.environ["GLOO_SOCKET_IFNAME"] = "eth0" if host else "lo" if os.path.exists("/sys/class/net/lo") else "lo0"
    torch.set_num_threads(1)
    threadpool_limits(1)
    function(*arguments)


def _delay(host: Host, milliseconds: float, stack: ExitStack) -> None:
    """host → bridge1 → tap `near` → wirefilter → tap `far` → bridge0."""
    taps = [f"tuntap add {tap} mode tap" for tap in ("near", "far")]
    plugs = [f"link set {link} up master bridge{k}" for link, k in ((host.port, 1), ("near", 1), ("far", 0))]
    _ip(host.switch, "link add bridge1 up type bridge", *taps, *plugs)
    socket = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "hub")
    # Each runs for as long as its standard input is open.
    hub = ["vde_switch", "--hub", "--tap", "near", "--sock", socket]
    for command in (hub, ["wirefilter", "-v", f"{socket}:tap://far", "-d", f"{milliseconds:g}"]):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        daemon = stack.enter_context(subprocess.Popen(["ip", "netns", "exec", host.switch, *command], **pipes))
        stack.callback(daemon.kill)
        time.sleep(1)


def _ip(namespace: str, *commands: str) -> None:
    for command in commands:
        _run("ip", "-n", namespace, *command.split())


def _run(*command: str) -> None:
    subprocess.run(command, check=True, capture_output=True, text=True)
