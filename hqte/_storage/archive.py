"""The saved file: an uncompressed ZIP of one JSON manifest and plain ``.npy`` arrays."""

import errno
import hashlib
import io
import json
import math
import os
import shutil
import stat
import tokenize
import zipfile
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from hqte._inference.estimates import Estimates
from hqte._storage import old_formats, records
from hqte.exceptions import HQTEError

FORMAT = "hqte-results"
VERSION = 3  # every later release reads every earlier version
MANIFEST = "manifest.json"
NPY_VERSION = (1, 0)
DRAFT_SUFFIX = ".unfinished"

WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
ZIP_SIGNATURE = b"PK\x03\x04"

# What the readers of ZIP, JSON and array headers raise on bytes that they cannot follow.
DAMAGE = (
    zipfile.BadZipFile,
    tokenize.TokenError,
    ArithmeticError,
    EOFError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)
# What valid JSON and arrays raise in a reader, if they are not what was saved.
MALFORMED = (AttributeError, LookupError, OverflowError, TypeError, ValueError, HQTEError)

PathLike = str | os.PathLike[str]


def save(fname: PathLike, kind: str, record: Any, effects: Sequence[Estimates] = ()) -> None:
    """Write any record, under the kind of results that it stands for.

    The ``effects`` are also written as a plain table, for those who read the file without hqte.
    """
    written, arrays = records.write(record)
    content = {"kind": kind, "record": written}
    if effects:
        content["profiles"] = [cell for each in effects for cell in each.cells]
        arrays["tau"] = effects[0].tau
        arrays["effect/estimate"] = np.concatenate([each.value for each in effects])
    write(fname, content, arrays)


def load(
    fname: PathLike,
    kind: str,
    annotation: Any,
    namespace: Mapping[str, Any] = records.NOTHING,
) -> Any:
    """Read a record of one kind; ``namespace`` lends a formula any functions that it needs."""
    file_version, content, arrays = read(fname)
    try:
        if file_version == 1:
            content, arrays = old_formats.upgrade(content, arrays)
        found = records.read(str, content["kind"])
        if found == kind and file_version < 3:
            return old_formats.read(content, arrays, namespace)
        if found == kind:
            return records.read(annotation, content["record"], arrays, namespace)
    except MALFORMED as error:
        raise _damaged(fname, error) from error
    raise ValueError(
        f"{fname} is a file of {found!r} results, and this class loads {kind!r} ones. "
        "Open it with the load method of the class that saved it."
    )


def write(fname: PathLike, content: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    target = _as_path(fname).resolve()  # through a link, which is to stay a link
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {fname}: there is no folder {target.parent}.")
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot save to {fname}: it exists and is not a file. Name a file.")
    manifest = {"format": FORMAT, "version": VERSION, "hqte": version("hqte"), "content": content}
    manifest["digest"] = _digest(content, arrays)
    try:
        _replace(target, manifest, arrays)
    except OSError as error:
        if error.errno is None:
            raise
        raise type(error)(error.errno, error.strerror, os.fspath(fname)) from None


def read(fname: PathLike) -> tuple[int, Any, Mapping[str, np.ndarray]]:
    """The format's version, and what `write` was given. Nothing in the file is executed."""
    with _as_path(fname).open("rb") as file:
        if file.read(len(ZIP_SIGNATURE)) != ZIP_SIGNATURE:
            raise _foreign(fname)
        try:
            archive = zipfile.ZipFile(file)
            manifest = _read_manifest(archive, os.fstat(file.fileno()).st_size)
        except DAMAGE as error:
            raise _damaged(fname, error) from error
        _check_format(fname, manifest)
        try:
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            arrays = {name.removesuffix(".npy"): _read_array(archive.read(name)) for name in names}
            content = manifest.get("content")
            if manifest["version"] >= 3 and manifest.get("digest") != _digest(content, arrays):
                raise ValueError("its manifest was changed, or an array is missing or reshaped")
        except DAMAGE as error:
            raise _damaged(fname, error) from error
    return manifest["version"], content, arrays


def _damaged(fname: PathLike, cause: Exception) -> ValueError:
    """The error for a file that is ours but cannot be read."""
    reason = f"{cause} is missing" if isinstance(cause, KeyError) else str(cause).rstrip(".")
    return ValueError(
        f"{fname} is truncated or damaged ({reason or type(cause).__name__}). "
        "Copy it again from its source, or save the results anew."
    )


def _digest(content: Any, arrays: Mapping[str, np.ndarray]) -> str:
    """What ties the records to each other and to their arrays, whose bytes ZIP itself checks."""
    shapes = {name: array.shape for name, array in arrays.items()}
    return hashlib.sha256(json.dumps([content, shapes], sort_keys=True).encode()).hexdigest()


def _replace(target: Path, manifest: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    # A rename asks only the folder's leave, and the superuser's access ignores a file's mode.
    if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & WRITABLE):
        raise PermissionError(errno.EACCES, "The file is write-protected")
    # A killed process leaves its draft, and so the data, in plain sight until the next save.
    draft = target.with_name(target.name + DRAFT_SUFFIX)
    draft.unlink(missing_ok=True)
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            _write_members(file, manifest, arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _write_members(
    file: BinaryIO, manifest: dict[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    # A bare ZipInfo has a fixed date, so the same results always give the same bytes.
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(MANIFEST), json.dumps(manifest, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                npy.write_array(member, array, NPY_VERSION, allow_pickle=False)


def _read_manifest(archive: zipfile.ZipFile, file_size: int) -> Any:
    if MANIFEST not in archive.namelist():
        return None
    members = archive.infolist()
    # Reading then takes no more memory than the file takes on disk.
    if any(member.compress_type != zipfile.ZIP_STORED for member in members):
        raise ValueError("it was repacked with compression")
    if sum(max(member.file_size, member.compress_size) for member in members) > file_size:
        raise ValueError("its members claim more bytes than it has")
    return json.loads(archive.read(MANIFEST))


def _check_format(fname: PathLike, manifest: Any) -> None:
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise _foreign(fname)
    found = manifest.get("version")
    if not isinstance(found, int) or found < 1:
        raise _damaged(fname, ValueError(f"its version is {found!r}"))
    if found > VERSION:
        raise ValueError(
            f"{fname} was saved by hqte {manifest.get('hqte')} in format {found}, and this release "
            f"reads formats up to {VERSION}. Upgrade hqte to open it."
        )


def _read_array(raw: bytes) -> np.ndarray:
    """An array over the bytes that are there, whatever size its header claims."""
    stream = io.BytesIO(raw)
    if npy.read_magic(stream) != NPY_VERSION:
        raise ValueError("an array has an unknown header")
    shape, fortran_order, dtype = npy.read_array_header_1_0(stream)
    if dtype.hasobject or math.prod(shape) * dtype.itemsize != len(raw) - stream.tell():
        raise ValueError("an array holds Python objects, or is not of its stated size")
    values = np.frombuffer(raw, dtype, offset=stream.tell())
    return values.reshape(shape, order="F" if fortran_order else "C")


def _foreign(fname: PathLike) -> ValueError:
    return ValueError(
        f"{fname} is not a file that hqte saved, or its start is damaged. "
        "If it is a pickle from a source that you trust, open it with pickle.load."
    )


def _as_path(fname: PathLike) -> Path:
    if not isinstance(fname, str | os.PathLike):
        raise TypeError(f"fname must be the path of a file; got {type(fname).__name__}.")
    return Path(fname).expanduser()
