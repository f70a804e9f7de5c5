#!/usr/bin/env python3
"""Print every value of a marathontp agent, by name. See docs/protocol.md, "The catalog".

Usage: read_catalog.py HOST PORT
"""

import hashlib
import random
import re
import socket
import sys
import time
from dataclasses import dataclass
from urllib.parse import parse_qsl

READ, CATALOG_PAGE, LONG_READ = 1, 100, 101
MARK_INDEX = 65535
TIMEOUTS = (0.5, 1.0, 2.0, 4.0)  # Seconds. Doubling spares a link that is already congested.
MAX_STARTS = 5  # Rows may come and go faster than we can read them.
ESCAPES = {"\\": "\\", "(": "{", ")": "}", ";": ":", "_": " "}


class ProtocolError(Exception):
    """The device is silent, or its answer cannot be used."""


class RevisionChanged(Exception):
    """The answer belongs to another catalog, where an index may mean something else."""


@dataclass(frozen=True)
class Entry:
    index: int
    name: str
    labels: dict[str, str]

    def __str__(self) -> str:
        pairs = []
        for key, value in self.labels.items():
            quoted = value.replace("\\", "\\\\").replace('"', '\\"')
            pairs.append(f'{key}="{quoted}"')
        return f"{self.name}{{{','.join(pairs)}}}" if pairs else self.name


class Device:
    def __init__(self, connected: socket.socket) -> None:
        self.socket = connected
        # A random start keeps an answer to an earlier run from passing for ours.
        self.number = random.randrange(65536)

    def ask(self, command: int, *elements: int) -> str:
        """Send a request until it is answered, and return what follows the answer's header."""
        self.number = (self.number + 1) % 65536
        request = f"{{1.0:R:{self.number}:{command}:{':'.join(map(str, elements))}}}".encode()
        header = f"{{1.0:A:{self.number}:{command}:".encode()
        for timeout in TIMEOUTS:
            self.socket.send(request)
            # A deadline, so that late answers to earlier requests do not prolong the wait.
            deadline = time.monotonic() + timeout * random.uniform(1.0, 1.1)
            while (left := deadline - time.monotonic()) > 0:
                self.socket.settimeout(left)
                try:
                    packet = self.socket.recv(8192).rstrip(b"\r\n\0")
                except TimeoutError:
                    break
                if packet.startswith(header) and packet.endswith(b"}"):
                    return packet[len(header) : -1].decode()
        raise ProtocolError("no answer")

    def ask_from(self, revision: str, command: int, *elements: int) -> str:
        """Like `ask`, for an answer that must start with this revision."""
        answered, _, rest = self.ask(command, *elements).partition(":")
        if answered != revision:
            raise RevisionChanged
        return rest


def read_revision(device: Device) -> str:
    """Check the mark with a plain read: other devices may not survive commands 100 and 101."""
    answer = device.ask(READ, MARK_INDEX)
    mark = re.fullmatch(r"0:St:marathontp-catalog 1 ([0-9a-f]{32})", answer)
    if mark is None:
        raise ProtocolError("the device has no catalog of version 1")
    return mark[1]


def fetch_catalog(device: Device, revision: str) -> str:
    catalog = ""  # It is ASCII, so characters count as bytes.
    while True:
        length, offset, text = device.ask_from(revision, CATALOG_PAGE, len(catalog)).split(":")
        # An empty page would have us ask for the same offset for ever.
        if int(offset) != len(catalog) or not text:
            raise ProtocolError("a page of the catalog is not the one asked for")
        catalog += text
        if len(catalog) >= int(length):
            break
    if hashlib.sha256(catalog.encode()).hexdigest()[:32] != revision:
        raise ProtocolError("the catalog does not match its hash")
    return catalog


def parse_catalog(catalog: str) -> list[Entry]:
    entries: list[Entry] = []
    name = ""
    # The first record describes the device, and nothing follows the last semicolon.
    for record in catalog.split(";")[1:-1]:
        keys = dict(parse_qsl(record))
        name = keys.get("name", name)  # A further row inherits the name, but never labels.
        labels = {k.removeprefix("label."): v for k, v in keys.items() if k.startswith("label.")}
        entries.append(Entry(int(keys["index"]), name, labels))
    return entries


def parse_value(field: str) -> str | None:
    if field.startswith("'"):
        # In one pass, or an escaped backslash would pair up with what follows it.
        return re.sub(r"\\([\\();_])", lambda escape: ESCAPES[escape[1]], field[1:])
    return field or None


def read_values(device: Device, revision: str, entries: list[Entry]) -> list[str | None]:
    values: list[str | None] = []
    while len(values) < len(entries):
        first = entries[len(values)].index
        echoed, *fields = device.ask_from(revision, LONG_READ, first, entries[-1].index).split(":")
        # Values carry no index: only their position says whose they are.
        if int(echoed) != first or not 0 < len(fields) <= len(entries) - len(values):
            raise ProtocolError("a long read does not fit the catalog")
        values.extend(map(parse_value, fields))
    return values


def read_all(device: Device) -> list[tuple[Entry, str | None]]:
    for _ in range(MAX_STARTS):
        revision = read_revision(device)
        try:
            entries = parse_catalog(fetch_catalog(device, revision))
            return list(zip(entries, read_values(device, revision, entries)))
        except RevisionChanged:
            continue
    raise ProtocolError("the catalog keeps changing")


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit("usage: read_catalog.py HOST PORT")
    host, port = sys.argv[1:]
    try:
        family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
        with socket.socket(family, kind) as connected:
            connected.connect(address)  # The kernel now drops datagrams from anyone else.
            readings = read_all(Device(connected))
    except (OSError, ValueError, ProtocolError) as error:
        sys.exit(f"{host} port {port}: {error}")
    for entry, value in readings:
        print(entry, "-" if value is None else value)


if __name__ == "__main__":
    main()
