"""`torchadmm identity`."""

from torchadmm.cli.console import Exit, printable
from torchadmm.cli.options import Given
from torchadmm.transport.federation.identity import Identity


def run(given: Given) -> int:
    Identity.create(given["name"])
    stem = printable(given["name"])
    print(f"{stem}.key is the private key. It stays on this machine.")
    print(f"{stem}.pem is the certificate. Every party lists it in the roster.")
    return Exit.OK
