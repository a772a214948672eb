"""Tar and zip archives among the inputs."""

import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from lzma import LZMAError
from pathlib import Path, PurePosixPath
from typing import IO

from undrift import UndriftError, workspace
from undrift.sdk import files_in, size_text
from undrift_steps.toolkit.fits_input import damaged

_SUFFIXES = (".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz", ".zip")
# Most of a Herschel download is raw frames and telemetry, which no reader takes.
_NEVER_READ = re.compile(r"(^|/)(\d{10}/level0(_5)?|auxiliary/[^/]+)/(.+/)?h[^/]+\.fits(\.gz)?$")
_CHUNK_BYTES = 1 << 20


def is_archive(path: Path) -> bool:
    """Whether the file is named as a tar or zip archive.

    Parameters
    ----------
    path : Path

    Returns
    -------
    bool
    """
    return path.name.lower().endswith(_SUFFIXES)


@contextmanager
def unpacked(archives: Iterable[Path]) -> Iterator[list[Path]]:
    """Unpack tar and zip archives into scratch space, for the time of a `with`.

    An `UndriftError` that is raised inside it names such a file as ARCHIVE/MEMBER.

    Parameters
    ----------
    archives : iterable of Path

    Yields
    ------
    list of Path
        The files in them, but for hidden ones and the raw data of a Herschel download.
    """
    if not (archives := list(archives)):
        yield []
        return
    with tempfile.TemporaryDirectory(dir=workspace().scratch) as scratch:
        folders = {Path(scratch, str(number), archive.name): archive for number, archive in enumerate(archives)}
        try:
            for folder, archive in folders.items():
                _unpack(archive, folder)
            yield files_in(folders)
        except UndriftError as error:
            message = str(error)
            for folder, archive in folders.items():
                message = message.replace(str(folder), str(archive))
            if message == str(error):
                raise
            raise UndriftError(message) from None


def _unpack(archive: Path, folder: Path) -> None:
    folder.mkdir(parents=True)
    members = _zip_members(archive) if archive.suffix.lower() == ".zip" else _tar_members(archive)
    try:
        for name, size, content in members:
            if _NEVER_READ.search(name):
                continue
            if size > (free := shutil.disk_usage(folder).free):
                raise UndriftError(
                    f"Unpacking {archive} needs more than the {size_text(free)} that are free for scratch files. "
                    "Unpack it elsewhere, and name that folder."
                )
            # Whatever its name says, a member stays inside the folder.
            target = folder.joinpath(*(part for part in PurePosixPath(name).parts if part.strip("/") not in ("", "..")))
            target.parent.mkdir(parents=True, exist_ok=True)
            with target.open("wb") as file:
                shutil.copyfileobj(content, file, _CHUNK_BYTES)
    except (tarfile.TarError, zipfile.BadZipFile, zlib.error, LZMAError, EOFError, OSError, RuntimeError) as error:
        raise damaged(archive, str(error).splitlines()[0].rstrip(":")) from None


def _zip_members(archive: Path) -> Iterator[tuple[str, int, IO[bytes]]]:
    with zipfile.ZipFile(archive) as file:
        for member in file.infolist():
            if not member.is_dir():
                with file.open(member) as content:
                    yield member.filename, member.file_size, content


def _tar_members(archive: Path) -> Iterator[tuple[str, int, IO[bytes]]]:
    with tarfile.open(archive) as file:
        for member in file:
            try:
                content = file.extractfile(member)
            except KeyError:
                raise UndriftError(f"{archive} holds {member.name} only as a link to a file outside it.") from None
            if content is not None:
                yield member.name, member.size, content
        # tarfile takes a missing or broken header for the end, which in truth is a block of zeros.
        stream: IO[bytes] = file.fileobj  # type: ignore[assignment]
        stream.seek(file.offset)
        if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise EOFError("its list of files breaks off")
        while stream.read(_CHUNK_BYTES):  # a compressed archive has its checksum at the very end
            pass
