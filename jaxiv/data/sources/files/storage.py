"""Getting at the bytes of a file, a pipe, a compressed file or an archive, or saying why they cannot be read."""

import contextlib
import lzma
import os
import shutil
import sys
import tempfile
import weakref
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import IO

import pyarrow as pa

from jaxiv.errors import JaxivError

BLOCK = 1 << 20  # bytes
COMPRESSED_SUFFIXES = (".gz", ".gzip", ".bz2", ".zst", ".xz", ".zip")
_CODECS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", **{b"BZh%d1AY&SY" % n: "bz2" for n in range(1, 10)}}
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml", "encrypted-package"}
_ENCRYPTED_SPSS = b"\x1c\0\0\0\0\0\0\0ENCRYPTE"


@dataclass(frozen=True, eq=False)
class Stored:
    """Bytes on disk that can be read any number of times."""

    name: str  # as the user knows it
    path: Path
    suffix: str  # in lower case, and without that of the compression
    codec: str | None = None

    def open(self) -> pa.NativeFile:
        return pa.input_stream(pa.OSFile(str(self.path)), compression=self.codec)

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def blocks(self) -> Iterator[bytes]:
        with self.open() as stream:
            yield from read_blocks(stream)

    def seekable(self) -> "Stored":
        """Return these bytes as a file that a reader can jump about in, unpacking them if need be."""
        return spool(self.name, self.suffix, self.blocks()) if self.codec else self


@contextlib.contextmanager
def blaming(name: str, format: str | None = None) -> Iterator[None]:
    """Turn a reader's failure into an error that names the file. Each library has exceptions of its own."""
    try:
        yield
    except pa.ArrowMemoryError as error:
        raise JaxivError(
            f"Reading {name} takes more memory than there is ({error}). Read it in batches with stream=True "
            "(--stream) or, if it is not that large, it is damaged: copy or save it again."
        ) from error
    except (JaxivError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno and not format:
            raise JaxivError(f"Cannot read {name}: {os.strerror(error.errno).lower()}.") from error
        reason = "".join(letter if letter.isprintable() else " " for letter in str(error)[:200]).strip(" .")
        subject = f"{name} as {format}" if format else name
        raise JaxivError(
            f"Cannot read {subject}: {reason}. It may be damaged or cut short: copy or save it again."
        ) from error


def password_error(name: str) -> JaxivError:
    return JaxivError(f"{name} is protected by a password. Open it, and save a copy without the password.")


def spool(name: str, suffix: str, blocks: Iterable[bytes]) -> Stored:
    """Keep bytes in a temporary file, which lasts as long as the result does."""
    folder = tempfile.mkdtemp(prefix="jaxiv-")
    stored = Stored(name, Path(folder, f"data{suffix}"), suffix)
    weakref.finalize(stored, shutil.rmtree, folder, ignore_errors=True)
    with stored.path.open("wb") as file:
        file.writelines(blocks)
    return stored


def data_suffix(name: str) -> str:
    """Return the suffix that tells the format: .csv for a.CSV.gz."""
    path = PurePath(name.lower())
    return (path.with_suffix("") if path.suffix in COMPRESSED_SUFFIXES else path).suffix


def is_hidden(name: str) -> bool:
    """Return whether systems and tools leave this name beside data: .DS_Store, _SUCCESS, __MACOSX, ~$a.xlsx."""
    return name.startswith((".", "_", "~$")) and "=" not in name


def store_standard_input() -> Stored:
    if sys.stdin is None or sys.stdin.isatty():
        raise JaxivError("The file name - means standard input, but nothing is piped in. Give a file's path.")
    with blaming("standard input"):
        stream = getattr(sys.stdin, "buffer", None)
        blocks = read_blocks(stream) if stream else [sys.stdin.read().encode()]
        return _unpack(spool("standard input", "", blocks))


def store_file(path: Path) -> Stored:
    name = str(path)
    suffix = data_suffix(path.name)
    with blaming(name):
        if path.is_file():
            return _unpack(Stored(name, path.absolute(), suffix))
        with path.open("rb") as pipe:
            return _unpack(spool(name, suffix, read_blocks(pipe)))


def read_blocks(stream: IO[bytes] | lzma.LZMAFile) -> Iterator[bytes]:
    return iter(lambda: stream.read(BLOCK), b"")


def _unpack(stored: Stored) -> Stored:
    """See through compression, which the first bytes tell more reliably than the name."""
    head = stored.head(16)
    if not head:
        raise JaxivError(f"{stored.name} is empty.")
    if head == _ENCRYPTED_SPSS:
        raise password_error(stored.name)
    for magic, codec in _CODECS.items():
        if head.startswith(magic):
            packed = Stored(stored.name, stored.path, stored.suffix, codec)
            weakref.finalize(packed, id, stored)  # a temporary file must outlive this view of it
            return packed
    if head.startswith(b"\xfd7zXZ"):
        with lzma.open(stored.path) as stream:
            return spool(stored.name, stored.suffix, read_blocks(stream))
    if head.startswith(b"PK\x03\x04"):
        return _unzip(stored)
    return stored


def _unzip(stored: Stored) -> Stored:
    with zipfile.ZipFile(stored.path) as archive:
        if _WORKBOOK_MEMBERS.intersection(archive.namelist()):
            return stored
        members = [
            member
            for member in archive.namelist()
            if not member.endswith("/") and not any(map(is_hidden, PurePath(member).parts))
        ]
        if len(members) != 1:
            raise JaxivError(
                f"{stored.name} holds {len(members):,} files ({', '.join(members[:5]) or 'none is visible'}). "
                "Unpack it, and give the path of the one to read or of the folder."
            )
        if archive.getinfo(members[0]).flag_bits & 1:  # the format's mark of encryption
            raise password_error(stored.name)
        with archive.open(members[0]) as stream:
            return spool(stored.name, data_suffix(members[0]), read_blocks(stream))
