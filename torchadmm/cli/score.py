"""`torchadmm score`."""

from contextlib import closing

from torchadmm.cli import console, files
from torchadmm.cli.console import Exit
from torchadmm.cli.options import Given
from torchadmm.cli.predict import load_model


def run(given: Given) -> int:
    model, schema = load_model(given)
    from torchadmm.cli.scoring import measure

    with closing(files.stream(given, schema, labelled=True)) as pieces:
        console.print_json(measure(model, pieces))
    return Exit.OK
