"""Files in an object store, through pyarrow's file systems and their usual credentials."""

import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any, TypeGuard

import pyarrow as pa
from pyarrow import fs

from ._errors import InputError

SCHEME = re.compile(r"(s3|gs|gcs|abfss?|hdfs):/")
_ATTEMPTS = 5


def is_remote(path: Any) -> TypeGuard[str]:
    return isinstance(path, str) and "://" in path and bool(SCHEME.match(path))


def refuse_secrets(path: Any) -> None:
    """An address goes into configs, reports and messages, so it must hold none."""
    if is_remote(path) and re.search(r"\?|://[^@]*:[^@]*@|^s3://[^/]*@", path):
        raise InputError(
            "The address of an object store must have neither credentials nor options after a ?, "
            "since it is saved with the fit. Give them in the environment, as with "
            "AWS_ACCESS_KEY_ID, AWS_REGION and AWS_ENDPOINT_URL."
        )


def _file_system(uri: str) -> tuple[fs.FileSystem, str]:
    """Unless it is given one, pyarrow asks Amazon for a bucket's region."""
    if not uri.startswith("s3://"):
        return fs.FileSystem.from_uri(uri)
    key, setting = uri.removeprefix("s3://"), os.environ.get
    endpoint = setting("AWS_ENDPOINT_URL_S3") or setting("AWS_ENDPOINT_URL")
    region = setting("AWS_REGION") or setting("AWS_DEFAULT_REGION")
    if not (region or endpoint):
        region = fs.resolve_s3_region(key.split("/")[0])
    retries = fs.AwsStandardS3RetryStrategy(_ATTEMPTS)
    return fs.S3FileSystem(region=region, endpoint_override=endpoint, retry_strategy=retries), key


@contextmanager
def _explaining(uri: str, verb: str) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{uri} cannot be {verb}: {error}") from None


@dataclass(frozen=True)
class Remote:
    """An object, or a prefix that stands for a folder."""

    uri: str
    system: fs.FileSystem
    key: str
    size: int | None = None
    """As it was listed."""

    @classmethod
    def at(cls, uri: str) -> "Remote":
        refuse_secrets(uri)
        uri = uri.rstrip("/")
        with _explaining(uri, "reached"):
            return cls(uri, *_file_system(uri))

    def __str__(self) -> str:
        return self.uri

    def __truediv__(self, name: str | PurePosixPath) -> "Remote":
        return Remote(f"{self.uri}/{name}", self.system, f"{self.key}/{name}")

    @property
    def parent(self) -> "Remote":
        return Remote(self.uri.rpartition("/")[0], self.system, self.key.rpartition("/")[0])

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    def info(self) -> fs.FileInfo:
        with _explaining(self.uri, "read"):
            return self.system.get_file_info(self.key)

    def exists(self) -> bool:
        return bool(self.info().type != fs.FileType.NotFound)

    def files(self) -> dict[PurePosixPath, "Remote"]:
        """All that lie below it, in order, by their paths from here."""
        selector = fs.FileSelector(self.key, allow_not_found=True, recursive=True)
        with _explaining(self.uri, "listed"):
            listed = [info for info in self.system.get_file_info(selector) if info.is_file]
        sizes = {PurePosixPath(info.path).relative_to(self.key): info.size for info in listed}
        return {path: replace(self / path, size=sizes[path]) for path in sorted(sizes)}

    @contextmanager
    def opened(self) -> Iterator[pa.NativeFile]:
        with _explaining(self.uri, "read"), self.system.open_input_file(self.key) as file:
            if self.size not in (None, file.size()):
                raise InputError(f"{self.uri} has changed while it was being read.")
            yield file

    def check_output(self, *, overwrite: bool, inputs: Iterable[Any]) -> None:
        for source in filter(is_remote, inputs):
            if f"{self.uri}/".startswith(source.rstrip("/") + "/"):
                raise InputError(f"{self} is the input {source}, or in it. Choose another output.")
        found = self.info()
        if found.type == fs.FileType.Directory:
            raise InputError(f"{self} is a folder. Give a file's name.")
        if found.is_file and not overwrite:
            raise InputError(
                f"{self} exists. Set overwrite (--overwrite), or choose another output."
            )

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """A local file to fill. It is uploaded only if that succeeds, so no half of it appears."""
        with tempfile.TemporaryDirectory() as folder:
            yield (draft := Path(folder, "draft"))
            with _explaining(self.uri, "written"):
                fs.copy_files(str(draft), self.key, destination_filesystem=self.system)
