"""What `distributed=` takes to fit through a hub."""

import os
from dataclasses import KW_ONLY, dataclass

from torchadmm.errors import InputError
from torchadmm.transport.disclosure import Disclosure


@dataclass(frozen=True)
class Federation:
    """This site's part in a federation, to pass as `distributed`.

    `roster` is the file that lists the hub and the sites, and `key` is the file of this site's private key. The site
    refuses a fit if it has fewer than `min_rows` rows, or if the model has more than `max_parameters_per_row`. A text
    level leaves it only if at least `min_level_rows` of its rows hold it. All that it sends is appended to `log`.

    It holds paths and rules alone, so it may be copied and pickled. The first fit dials the hub, and later fits of the
    process share that connection.
    """

    roster: str | os.PathLike[str]
    _: KW_ONLY
    key: str | os.PathLike[str]
    min_rows: int = Disclosure.min_rows
    max_parameters_per_row: float = Disclosure.max_parameters_per_row
    min_level_rows: int = Disclosure.min_level_rows
    log: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        for name in ("roster", "key") if self.log is None else ("roster", "key", "log"):
            path = getattr(self, name)
            # The value is not shown, as it may be a key's own text.
            if not isinstance(path, str | os.PathLike) or not str(path) or set(str(path)) & {"\n", "\0"}:
                raise InputError(f"{name} must be the path of a file; got another {type(path).__name__}.")
            object.__setattr__(self, name, os.path.abspath(path))
        if self.log in (self.roster, self.key):
            raise InputError(f"log must be a file of its own, as lines are appended to it; got {self.log}.")
        rules_of(self)


def rules_of(site: Federation) -> Disclosure:
    return Disclosure(
        min_rows=site.min_rows, max_parameters_per_row=site.max_parameters_per_row, min_level_rows=site.min_level_rows
    )
