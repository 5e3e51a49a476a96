"""Digests by which a folder knows its inputs. They are part of its format, and the same on every platform."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

_BLOCK = 1 << 16  # numbers


def fingerprint(value: Any, without: str = "") -> str:
    """The SHA-256 of nested dataclasses, mappings, sequences, arrays, text and numbers.

    `without` names a field of a dataclass that does not count.
    """
    digest = hashlib.sha256()
    for part in _parts(value, without):
        digest.update(part)
    return digest.hexdigest()


def _parts(value: Any, without: str = "") -> Iterator[bytes]:
    if is_dataclass(value):  # A field added since format 1 counts only away from its default.
        given = ((field, getattr(value, field.name)) for field in fields(value) if field.name != without)
        value = {f.name: own for f, own in given if not (f.metadata.get("added") and own == f.default)}
    if isinstance(value, Mapping):  # Without its None, so that a new optional field changes no digest.
        value = [(str(key), value[key]) for key in sorted(value, key=str) if value[key] is not None]
    if value is None or isinstance(value, str):
        yield ascii(value and str(value)).encode()
    elif isinstance(value, list | tuple) or np.asarray(value).dtype.kind in "OU":
        yield b"[%d]" % len(value)
        for item in value:
            yield from _parts(item)
    else:
        array = np.asarray(value)
        yield str(array.shape).encode()
        for first in range(0, array.size, _BLOCK):
            yield array.flat[first : first + _BLOCK].astype("<f8").tobytes()
