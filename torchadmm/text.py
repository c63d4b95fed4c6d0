"""Text as people save it: compressed or not, in any encoding, with any line ends. It imports nothing heavy."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import nullcontext
from typing import IO, Any

from torchadmm import locations
from torchadmm.errors import InputError

BLOCK_BYTES = 1 << 20  # small enough for a block and its temporaries to stay in the cache
MAX_LINE_BYTES = 1 << 26  # it bounds the memory that a file without line ends can take
_FEW_BYTES = 4096

_LINE_END = re.compile(rb"[\r\n]")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # begins as the mark of UTF-16 does, so it comes first
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def _open_zstd(file: IO[bytes]) -> Any:
    import pyarrow

    return pyarrow.input_stream(file, compression="zstd")


_DECOMPRESSORS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": _open_zstd,
}


def read_text(path: str | os.PathLike[str]) -> str:
    """A whole file's text, with "\\n" for each line end and no byte-order mark."""
    file = TextFile(os.fspath(path))
    return "".join(file.to_utf8(offset, block).decode() for offset, block in file.blocks())


def read_small_text(path: str | os.PathLike[str], limit: int, kind: str) -> str:
    """As `read_text`, for a `kind` of file that has at most `limit` bytes, also once it is decompressed."""
    if not os.path.isfile(path):
        raise InputError(f"{path} {'is not a regular file' if os.path.exists(path) else 'does not exist'}.")
    file, lines = TextFile(os.fspath(path)), []
    for offset, block in file.blocks() if os.path.getsize(path) <= limit else [(limit, b" ")]:
        if offset + len(block) > limit:
            size = f"{limit >> 20} MiB" if limit >> 20 else f"{limit >> 10} KiB"
            raise InputError(f"{path} is over the limit of {size} for {kind}.")
        lines.append(file.to_utf8(offset, block).decode())
    return "".join(lines)


class TextFile:
    """A file's lines, in blocks. An offset counts bytes after decompression, and after transcoding to UTF-8."""

    def __init__(self, path: str, encoding: str | None = None) -> None:
        self.path = path
        self.notes: set[str] = set()
        try:
            with locations.open_binary(path) as file:
                magic = file.read(10)
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from error
        self._decompress = next((opener for mark, opener in _DECOMPRESSORS.items() if re.match(mark, magic)), None)
        self._encoding: str | None = None
        self._declared = encoding is not None
        self._ratio = 1.0  # of the stored bytes to the offsets, as far as the file was last read
        with self._open() as stream:
            found = _marked_encoding(stream.read(_FEW_BYTES)) or encoding
        if found is not None and codecs.lookup(found).name not in ("utf-8", "utf-8-sig"):
            self._encoding = found

    def head(self, size: int = _FEW_BYTES) -> bytes:
        """The first bytes, however long the first line is."""
        with self._open() as stream:
            return stream.read(size)

    def share(self, index: int, count: int, first: int = 0) -> tuple[int, int | None]:
        """The range for `blocks` of share `index` out of `count`, of the lines from offset `first` on."""
        if count == 1:
            return first - 1, None
        length = locations.size(self.path) if self._seekable else sum(map(len, self._chunks()))
        start, stop = (first - 1 + (length - first + 1) * cut // count for cut in (index, index + 1))
        return start, stop

    def blocks(self, start: int = -1, stop: int | None = None, size: int = BLOCK_BYTES) -> Iterator[tuple[int, bytes]]:
        """The lines that begin at an offset in (start, stop], as (offset, whole lines) of about `size` bytes."""
        with self._open() as stream:
            offset = 0
            if start >= 0:
                if self._seekable:
                    offset = stream.seek(start)
                while offset < start and (skipped := stream.read(min(BLOCK_BYTES, start - offset))):
                    offset += len(skipped)
                offset += len(self._rest_of_line(stream, offset))
            while stop is None or offset <= stop:
                block = stream.read(size if stop is None else min(size, stop - offset))
                block += self._rest_of_line(stream, offset + len(block))
                if not block:
                    return
                yield offset, block
                offset += len(block)

    def done(self, offset: int, start: int = -1, stop: int | None = None) -> float:
        """The share of the range (start, stop] that is behind an offset which `blocks` has reached."""
        end = locations.size(self.path) / self._ratio if stop is None else stop
        return min(max(offset - start, 0) / max(end - start, 1), 1.0)

    def to_utf8(self, offset: int, block: bytes) -> bytes:
        """A block in valid UTF-8 with "\\n" for each line end. Each word is judged alone, so any split reads alike."""
        block = plain_lines(block)
        if block.isascii():
            return block
        try:
            block.decode()
        except UnicodeDecodeError:
            block = re.sub(rb"[\x80-\xff]+", lambda run: self._recode(run, offset), block)
        return block

    def where(self, offset: int, lines_on: int = 0) -> str:
        """The file and line that lie `lines_on` lines after an offset. This reads up to there, so it is for errors."""
        line, previous = 1 + lines_on, b""
        with self._open() as stream:
            while offset > 0 and (chunk := stream.read(min(BLOCK_BYTES, offset))):
                line += chunk.count(b"\n") + chunk.count(b"\r") - (previous + chunk).count(b"\r\n")
                offset, previous = offset - len(chunk), chunk[-1:]
        return f"{self.path}, line {line}"

    def _recode(self, run: re.Match[bytes], offset: int) -> bytes:
        """A run of bytes above 127, as it is if it is UTF-8, and else read as Windows-1252 if that is plausible."""
        try:
            return run[0].decode().encode()
        except UnicodeDecodeError:
            text = run[0].decode("cp1252", errors="replace")
        # Western languages put an accent here and there. Other alphabets fill whole words with such bytes.
        if self._declared or "\ufffd" in text or len(text.replace("\xa0", "")) > 3:
            place = self.where(offset, run.string.count(b"\n", 0, run.start()))
            raise InputError(
                f"{place}: the text is not UTF-8, and its encoding cannot be told. Save the file as UTF-8, "
                "or name a data file's encoding, as in --encoding cp1251 or --encoding shift_jis."
            )
        self.notes.add(f"{self.path} is not UTF-8 and was read as Windows-1252; --encoding names another code page.")
        return text.encode()

    def _rest_of_line(self, stream: io.BufferedReader, offset: int) -> bytes:
        line = bytearray()
        while ahead := stream.peek():
            end = _LINE_END.search(ahead)
            line += stream.read(end.end() if end else len(ahead))
            if len(line) > MAX_LINE_BYTES:
                raise InputError(f"{self.where(offset)}: the line is over the limit of {MAX_LINE_BYTES >> 20} MiB.")
            if end:
                if line.endswith(b"\r") and stream.peek().startswith(b"\n"):
                    line += stream.read(1)
                break
        return bytes(line)

    @property
    def _seekable(self) -> bool:
        return self._decompress is None and self._encoding is None

    def _open(self) -> io.BufferedReader:
        return locations.open_binary(self.path) if self._seekable else io.BufferedReader(_Stream(self._chunks()))

    def _chunks(self) -> Iterator[bytes]:
        decoder = None if self._encoding is None else codecs.getincrementaldecoder(self._encoding)()
        try:
            with locations.open_binary(self.path) as file, (self._decompress or nullcontext)(file) as stream:
                offset = 0
                while chunk := stream.read(1 << 16):
                    chunk = chunk if decoder is None else decoder.decode(chunk).encode()
                    offset += len(chunk)
                    self._ratio = file.tell() / max(offset, 1)
                    yield chunk
            if decoder is not None:
                yield decoder.decode(b"", final=True).encode()
        except UnicodeError as error:
            raise InputError(f"{self.path} is not valid {self._encoding} text: {error}.") from error
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"{self.path} is damaged or cut short: {error}.") from error


def plain_lines(block: bytes) -> bytes:
    """Whole lines with "\\n" for each end, and without the byte-order marks of files joined end to end."""
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return block if block.isascii() else block.replace(codecs.BOM_UTF8, b"")


def _marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark gives away, or else the zero bytes of mostly Latin UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 100:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


class _Stream(io.RawIOBase):
    """An iterator of byte strings, as a file."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = filter(None, chunks)
        self._pending = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        pending = self._pending or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(pending))
        buffer[:size], self._pending = pending[:size], pending[size:]
        return size
