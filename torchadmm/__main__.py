import sys

from torchadmm.cli import program

sys.exit(program())
