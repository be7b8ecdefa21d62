"""The nodes and elements of a .msh file, after "MSH file format" in Gmsh's manual."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from cdmsgfem.meshes.elements import Kind, kind_of
from cdmsgfem.meshes.formats.safety import damaged, numbers_in, whole


class GroupedBlock(NamedTuple):
    """Elements of one kind in the same physical groups."""

    kind: Kind
    nodes: np.ndarray
    groups: tuple[int, ...]


Contents = tuple[np.ndarray, np.ndarray, list[GroupedBlock]]  # node numbers, points and elements


class Encoding(NamedTuple):
    binary: bool
    byte_order: str
    size_bytes: int


class Numbers:
    """The numbers of one section in turn, from text or from binary data."""

    def __init__(self, name: str, data: bytes, encoding: Encoding) -> None:
        self.name, self.binary, self.position = name, encoding.binary, 0
        order = encoding.byte_order
        self.types = {
            "int": np.dtype(f"{order}i4"),
            "size": np.dtype(f"{order}i{encoding.size_bytes}"),
            "real": np.dtype(f"{order}f8"),
        }
        self.data: Any = data if self.binary else numbers_in(data, f"${name}")

    def take(self, kind: str, count: int) -> np.ndarray:
        """The next values of the kind "int", "size" or "real"."""
        if self.binary:
            values = np.frombuffer(self.raw(count * self.types[kind].itemsize), self.types[kind])
        else:
            values = self.raw(count)
        return values.astype(float) if kind == "real" else self.whole(values)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def raw(self, length: int) -> Any:
        if not 0 <= length <= len(self.data) - self.position:
            raise damaged(f"${self.name} is shorter than it declares")
        self.position += length
        return self.data[self.position - length : self.position]

    def whole(self, values: np.ndarray) -> np.ndarray:
        return whole(values, f"${self.name}").astype(np.int64)

    def count_line(self) -> int:
        """The count that opens a section of format 2, which is text in binary files too."""
        if not self.binary:
            return self.one("int")
        line = self.raw(self.data.find(b"\n") + 1).strip()
        if not line.isdigit():
            raise damaged(f"${self.name} does not begin with a count")
        return int(line)

    def remaining_ints(self) -> np.ndarray:
        return self.take("int", (len(self.data) - self.position) // (4 if self.binary else 1))


@contextmanager
def _section(sections: dict[str, bytes], name: str, encoding: Encoding) -> Iterator[Numbers]:
    numbers = Numbers(name, sections[name], encoding)
    yield numbers
    rest = numbers.data[numbers.position :]
    if len(rest.strip() if encoding.binary else rest):
        raise damaged(f"${name} is longer than it declares")


def read_version_4(sections: dict[str, bytes], encoding: Encoding) -> Contents:
    """Format 4.1, in which elements come in blocks and groups belong to their entities."""
    groups: dict[tuple[int, int], tuple[int, ...]] = {}
    for name in "Entities", "PartitionedEntities":
        if name in sections:
            with _section(sections, name, encoding) as data:
                groups |= _entity_groups(data, partitioned=name != "Entities")
    numbers, points, blocks = [np.empty(0, np.int64)], [np.empty((0, 3))], []
    with _section(sections, "Nodes", encoding) as data:
        for _ in range(data.take("size", 4)[0]):
            dim, _, parametric = data.take("int", 3).tolist()
            count, width = data.one("size"), 3 + (abs(dim) if parametric else 0)
            numbers.append(data.take("size", count))
            points.append(data.take("real", count * width).reshape(count, width)[:, :3])
    with _section(sections, "Elements", encoding) as data:
        for _ in range(data.take("size", 4)[0]):
            dim, entity, gmsh_type = data.take("int", 3).tolist()
            kind, count = kind_of(gmsh_type), data.one("size")
            rows = data.take("size", count * (1 + kind.nodes)).reshape(count, 1 + kind.nodes)
            blocks.append(GroupedBlock(kind, rows[:, 1:], groups.get((dim, entity), ())))
    return np.concatenate(numbers), np.concatenate(points), blocks


def _entity_groups(data: Numbers, partitioned: bool) -> dict[tuple[int, int], tuple[int, ...]]:
    groups = {}
    if partitioned:
        data.take("int", 2 * int(data.take("size", 2)[1]))  # ghost entities
    for dim, count in enumerate(data.take("size", 4)):
        for _ in range(count):
            entity, parent_dim = data.one("int"), dim
            if partitioned:
                parent_dim = int(data.take("int", 2)[0])
                data.take("int", data.one("size"))  # partitions
            data.take("real", 6 if dim else 3)  # bounding box
            tags = abs(data.take("int", data.one("size")))  # a sign gives the orientation
            if dim:
                data.take("int", data.one("size"))  # bounding entities
            if parent_dim == dim:  # a cut between partitions repeats the groups of its cells
                groups[dim, entity] = tuple(tags.tolist())
    return groups


def read_version_2(sections: dict[str, bytes], encoding: Encoding) -> Contents:
    """Format 2.2, in which an element is listed once for each group that it is in."""
    with _section(sections, "Nodes", encoding) as data:
        count = data.count_line()
        if encoding.binary:
            record = np.dtype([("number", data.types["int"]), ("x", data.types["real"], 3)])
            records = np.frombuffer(data.raw(count * record.itemsize), record)
            numbers, points = records["number"].astype(np.int64), records["x"].astype(float)
        else:
            table = data.take("real", 4 * count).reshape(count, 4)
            numbers, points = data.whole(table[:, 0]), table[:, 1:]
    with _section(sections, "Elements", encoding) as data:
        count, stream = data.count_line(), data.remaining_ints()
    runs = defaultdict(list)
    for kind, rows in _element_runs(stream, encoding.binary):
        tags = rows[:, 0] if rows.shape[1] > kind.nodes else np.zeros(len(rows), np.int64)
        runs[kind].append(np.column_stack([abs(tags), rows[:, -kind.nodes :]]))
        count -= len(rows)
    if count:
        raise damaged("$Elements does not hold as many elements as it declares")
    blocks = []
    for kind, parts in runs.items():
        rows = np.concatenate(parts)
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        for part in np.split(rows, np.flatnonzero(np.diff(rows[:, 0])) + 1):
            blocks.append(GroupedBlock(kind, part[:, 1:], (int(part[0, 0]),) if part[0, 0] else ()))
    return numbers, points, blocks


def _element_runs(stream: np.ndarray, binary: bool) -> Iterator[tuple[Kind, np.ndarray]]:
    """Runs of like elements, as rows of tags and nodes.

    A text record is (number, type, tag count, tags, nodes). A binary record is (type, count,
    tag count), and then count times (number, tags, nodes).
    """
    shape = slice(0 if binary else 1, 3)  # the fields that fix a record's layout
    while len(stream) >= 3:
        first, second, tags = stream[:3].tolist()
        kind, count = (kind_of(first), second) if binary else (kind_of(second), 1)
        width = binary + tags + kind.nodes
        length = 3 + count * width
        if tags < 0 or count < 1 or length > len(stream):
            break
        ahead = min(len(stream) // length, 4096)
        records = stream[: ahead * length].reshape(ahead, length)
        alike = np.all(records[:, shape] == stream[shape], axis=1)
        run = ahead if alike.all() else int(alike.argmin())
        yield kind, records[:run, 3:].reshape(-1, width)[:, int(binary) :]
        stream = stream[run * length :]
    if len(stream):
        raise damaged("$Elements ends inside an element")
