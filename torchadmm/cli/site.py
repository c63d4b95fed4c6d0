"""What `torchadmm fit --roster` adds: this site's flags, and its word to the others if it cannot take part."""

from contextlib import suppress

from torchadmm.cli import console, files, workers
from torchadmm.cli.options import Given, flag
from torchadmm.errors import InputError, PeerError
from torchadmm.transport.federation.site import Federation

_FLAGS = ("key", "min_rows", "max_parameters_per_row", "min_level_rows", "log")
_PATIENCE = 20.0  # seconds in which sites that were started together have all dialled


def federation(given: Given) -> Federation | None:
    """The site that the flags describe, if any. Whatever this refuses, the site must not dial with."""
    own = {name: given[name] for name in _FLAGS if name in given}
    if "roster" not in given:
        if own:
            raise InputError(f"{flag(next(iter(own)))} needs --roster.")
        return None
    if "key" not in given:
        raise InputError("--roster needs --key, this site's private key from torchadmm identity.")
    if given.get("workers", 1) > 1 or workers.is_rank({}):
        raise InputError("a site is one process, so --roster cannot be used with --workers or under torchrun.")
    files.protect_site(given)
    site = Federation(given["roster"], **own)

    from torchadmm.transport.federation.identity import Identity
    from torchadmm.transport.federation.roster import Roster

    Roster.read(given["roster"]).rank_of(Identity.read(given["key"]))
    return site


def withdraw(site: Federation, error: InputError, given: Given) -> None:
    """Spare the other sites their wait. If they are not all there soon, this site may as well come back mended."""
    patience = min(given.get("timeout", _PATIENCE), _PATIENCE)
    console.say("note", f"telling the other sites, for up to {patience:g} s. Ctrl-C leaves them waiting for this one.")

    from torchadmm.transport.rendezvous import connect

    with suppress(InputError, PeerError, KeyboardInterrupt):
        comm = connect(distributed=site, timeout=patience)
        with comm.held():
            comm.raise_together(error)
