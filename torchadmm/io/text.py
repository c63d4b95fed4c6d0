"""The names of `torchadmm.text` that the readers of data use."""

from torchadmm.text import BLOCK_BYTES, MAX_LINE_BYTES, TextFile, plain_lines, read_text

__all__ = ["BLOCK_BYTES", "MAX_LINE_BYTES", "TextFile", "plain_lines", "read_text"]
