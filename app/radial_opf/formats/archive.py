"""gzip and zip, unpacked in memory and never past the size limit."""

import gzip
import io
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath

from radial_opf.formats.errors import unreadable
from radial_opf.formats.limits import ReadLimits, too_large

GZIP_MAGIC = b"\x1f\x8b"
ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
MOST_MEMBERS = 2000
CHUNK_BYTES = 2**18
_DIRECTORY_ENTRY = b"PK\x01\x02"
_DESKTOP_FILES = ("thumbs.db", "desktop.ini")
# What the standard library raises on a damaged archive.
_DAMAGE = (zipfile.BadZipFile, zlib.error, struct.error, EOFError, OSError, ValueError, RuntimeError, OverflowError)


def gunzip(data: bytes, limits: ReadLimits) -> bytes:
    unpacked = io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            while chunk := stream.read(CHUNK_BYTES):
                limits.check_bytes(unpacked.tell() + len(chunk))
                unpacked.write(chunk)
    except (zlib.error, EOFError, OSError) as error:
        raise unreadable(f"The gzip data is damaged ({error}). Pack it again.") from None
    return unpacked.getvalue()


class Archive:
    """The files in a zip, without folders and without what macOS and Windows add by themselves."""

    def __init__(self, data: bytes, limits: ReadLimits) -> None:
        # Counted before opening, since opening builds an object for each entry.
        if data.count(_DIRECTORY_ENTRY) > MOST_MEMBERS:
            raise too_large(f"The zip holds more than {MOST_MEMBERS} files. Send only the network's.")
        try:
            self._zip = zipfile.ZipFile(io.BytesIO(data))
        except _DAMAGE as error:
            raise unreadable(f"The zip or workbook is damaged ({error}). Save it again.") from None
        # zipfile stops at a member's declared size, so a false declaration gains nothing.
        limits.check_bytes(sum(member.file_size for member in self._zip.infolist()))
        self.names = [name for name in self._zip.namelist() if not _is_clutter(name)]

    def chunks(self, name: str) -> Iterator[bytes]:
        if name not in self.names:
            raise unreadable(f"The part {name!r:.200} is missing from the file. Save it again.")
        member = self._zip.getinfo(name)
        if member.flag_bits & 1:
            raise unreadable(f"{name!r:.200} in the zip is encrypted. Pack it without a password.")
        # zipfile unpacks bzip2 and LZMA with no bound on a single read.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise unreadable(f"{name!r:.200} in the zip uses an unusual compression. Pack it with Deflate.")
        try:
            with self._zip.open(member) as stream:
                while chunk := stream.read(CHUNK_BYTES):
                    yield chunk
        except _DAMAGE as error:
            raise unreadable(f"{name!r:.200} in the zip is damaged ({error}). Save it again.") from None

    def read(self, name: str) -> bytes:
        return b"".join(self.chunks(name))


def member_path(name: str) -> PurePosixPath:
    """Windows PowerShell writes member names with backslashes."""
    return PurePosixPath(name.replace("\\", "/"))


def _is_clutter(name: str) -> bool:
    path = member_path(name)
    hidden = path.name.startswith(("._", ".DS_Store", ".~lock", "~$")) or "__MACOSX" in path.parts
    return hidden or name.endswith(("/", "\\")) or path.name.lower() in _DESKTOP_FILES
