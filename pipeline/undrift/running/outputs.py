"""Watch the files that a step writes in the output folder, so that undrift can tell them from anyone else's."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from undrift.errors import UndriftError
from undrift.running.folder import Folder
from undrift.running.inputs import file_digest
from undrift.storage.atomic import before_replacing


@contextmanager
def guarding(folder: Folder, names: list[Path], key: str, overwrite: bool) -> Iterator[None]:
    """While the step of this key runs, claim what it writes under these names; when it has ended well, record it.

    A file that someone has put in its way since the run began is replaced only with `overwrite`.
    """

    def refuse_foreign(name: Path) -> None:
        if not overwrite and not folder.may_write(name, key):
            raise UndriftError(
                f"{folder.path / name} has appeared since the run began. Move it, or give --overwrite to replace it."
            )

    def claim_finished(partial: Path, path: Path) -> None:
        for name in names:
            if folder.path / name == path:
                with folder.editing():
                    folder.claim(name, key, file_digest(partial))

    for name in names:
        refuse_foreign(name)
    try:
        with before_replacing(claim_finished):
            yield
    except BaseException:
        # The step may have written straight to its files, and left them unfinished.
        with suppress(UndriftError), folder.editing():
            for name in names:
                folder.claim(name, key, folder.digest_of(name))
        raise
    with folder.editing() as manifest:
        for name in names:
            digest = folder.digest_of(name)
            manifest["outputs"][str(name)] = {"key": key} | ({"digest": digest} if digest else {})
