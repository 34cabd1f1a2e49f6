"""The files of a folder of Parquet, on a disk or in an object store."""

import itertools
import os
from collections.abc import Iterable
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.dataset as ds

from ..._errors import InputError, Note, listing
from ..._remote import Remote

Place = Path | Remote
# These formats keep deleted and replaced rows in their Parquet files.
_WITH_LOGS = {
    "_delta_log": "a Delta Lake",
    ".hoodie": "a Hudi",
    "metadata/*.metadata.json": "an Iceberg",
}


class File(NamedTuple):
    path: Place
    name: str
    """Its path from the folder."""
    keys: dict[str, Any]
    """The values in the names of its folders."""


def _has(root: Place, marker: str) -> bool:
    if isinstance(root, Path):
        return any(root.glob(marker))
    folder, _, pattern = marker.partition("/")
    if not pattern:
        return (root / folder).exists()
    return any(path.match(pattern) for path in (root / folder).files())


def _refuse_logged_tables(folder: Place) -> None:
    """The folder may be such a table's root, or one of its partitions or its data folder."""
    ancestor = folder.resolve() if isinstance(folder, Path) else folder
    roots: list[Place] = [ancestor]
    while ancestor.parent.name or (isinstance(ancestor, Path) and ancestor.name):
        if "=" in ancestor.name or ancestor.name == "data":
            roots.append(ancestor.parent)
        ancestor = ancestor.parent
    for (marker, kind), root in itertools.product(_WITH_LOGS.items(), roots):
        if _has(root, marker):
            raise InputError(
                f"{root} is {kind} table (it has {marker}), whose files also hold deleted rows. "
                "Read it with its own library, and pass the data frame or save it as Parquet."
            )


def _refuse_broken_links(folder: Path) -> None:
    for parent, _, names in os.walk(folder):
        for name in names:
            link = Path(parent, name)
            if name[0] not in "._" and not link.exists():
                raise InputError(f"{link} is a link that leads nowhere, so rows may be missing.")


def _hive_partitioning(paths: Iterable[PurePath]) -> ds.Partitioning:
    """It reads the values in folder names such as ``site=3`` as text."""
    keys = {name.split("=")[0] for path in paths for name in path.parts[:-1] if "=" in name}
    return ds.partitioning(pa.schema(dict.fromkeys(sorted(keys), pa.string())), flavor="hive")


def _each_once(folder: Path, paths: list[Path]) -> list[Path]:
    """In order of name. A file that links also lead to counts once, in its own place."""
    resolved = folder.resolve()

    def preference(path: Path) -> tuple[bool, int]:
        is_own_place = path.resolve() == resolved / path.relative_to(folder)
        return is_own_place, -len(path.parts)

    preferred = {path.resolve(): path for path in sorted(paths, key=preference)}
    return sorted(preferred.values())


def _is_marker(path: PurePath) -> bool:
    """As in Spark, a name that starts with _ is no data, unless it is a folder's key=value."""
    *folders, name = path.parts
    return name.startswith("_") or any(part[0] == "_" and "=" not in part for part in folders)


def _skipped_notes(folder: Place, paths: Iterable[PurePath]) -> list[str]:
    skipped = sorted(p.as_posix() for p in paths if p.suffix == ".parquet" and _is_marker(p))
    note = Note(
        f"In {folder}, {listing(skipped, most=3)} was not read, since a name that starts with _ "
        "marks what is not data. Rename it if it is.",
        "files_skipped",
    )
    return [note] if skipped else []


def _on_disk(folder: Path) -> dict[PurePath, Place]:
    folder = folder.absolute()
    # A given schema spares the opening of any file, and lets the parts differ.
    found = [*map(Path, ds.dataset(folder, pa.schema([]), "parquet", ignore_prefixes=["."]).files)]
    markers = [path for path in found if _is_marker(path.relative_to(folder))]
    data = _each_once(folder, sorted(set(found) - set(markers)))
    _refuse_broken_links(folder)
    return {path.relative_to(folder): path for path in data + markers}


def _in_store(folder: Remote) -> dict[PurePath, Place]:
    """Hadoop marks a folder with an empty object whose name ends in ``_$folder$``."""
    return {
        path: file
        for path, file in folder.files().items()
        if not (any(part[0] == "." for part in path.parts) or path.name.endswith("_$folder$"))
    }


def files_in(folder: Place) -> tuple[list[File], list[str]]:
    """Its files, but no hidden ones or markers such as ``_SUCCESS``; and notes."""
    _refuse_logged_tables(folder)
    try:
        found = _on_disk(folder) if isinstance(folder, Path) else _in_store(folder)
        paths = [path for path in found if not _is_marker(path)]
        hive = _hive_partitioning(paths)
        files = [
            File(found[p], p.as_posix(), ds.get_partition_keys(hive.parse(f"/{p.as_posix()}")))
            for p in paths
        ]
    except pa.ArrowException as error:
        raise InputError(f"{folder} cannot be read as a folder of Parquet files: {error}") from None
    if not files:
        raise InputError(f"The folder {folder} holds no Parquet file.")
    return files, _skipped_notes(folder, found)
