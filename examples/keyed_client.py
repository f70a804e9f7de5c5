#!/usr/bin/env python3
"""Read and write a marathontp agent under its device key. See docs/protocol.md, "Keys".

Usage: keyed_client.py KEY_FILE HOST PORT INDEX[=VALUE]...
Needs: pip install noiseprotocol
"""

import hmac
import os
import random
import re
import socket
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from noise.connection import NoiseConnection

READ, WRITE = 1, 2
INITIATION, REQUEST, RESPONSE, ANSWER = b"\xf1", b"\xf2", b"\xf3", b"\xf4"
CHALLENGE, WRONG_KEY, NO_SESSION = b"\xf5", b"\xf6", b"\xf7"
TIMEOUTS = (0.5, 1.0, 2.0, 4.0)  # Seconds. Doubling spares a link that is already congested.


class ProtocolError(Exception):
    """The device is silent, or the input cannot be used."""


def expand(key: bytes, info: bytes) -> bytes:
    return hmac.digest(key, info + b"\x01", "sha256")


class Device:
    def __init__(self, connected: socket.socket, key: bytes) -> None:
        self.socket, self.key = connected, key
        self.number, self.token = random.randrange(65536), random.randrange(2**32)
        self.heard = float("-inf")  # When the agent last proved that it has our session.
        self.hint = ""  # Anyone can forge one, so it only explains a silence.

    def checked(self, start: bytes) -> bytes:
        return start + expand(self.key, b"check" + start)[:16]

    def replies(self, datagram: bytes, timeout: float) -> Iterator[bytes]:
        """Send a datagram, and yield whatever comes with its token until the timeout."""
        self.socket.send(datagram)
        deadline = time.monotonic() + timeout * random.uniform(1.0, 1.1)
        while (left := deadline - time.monotonic()) > 0:
            self.socket.settimeout(left)
            try:
                reply = self.socket.recv(65535)
            except (TimeoutError, ConnectionRefusedError):  # The agent may be restarting.
                continue
            if reply[1:5] == datagram[1:5]:
                yield reply

    def handshake(self) -> None:
        noise = NoiseConnection.from_name(b"Noise_NNpsk0_25519_ChaChaPoly_SHA256")
        noise.set_as_initiator()
        noise.set_psks(expand(self.key, b"noise"))
        noise.set_prologue(b"marathontp 1")
        noise.start_handshake()
        head, message = INITIATION + os.urandom(4), noise.write_message()
        initiation = self.checked(head + bytes(8) + message).ljust(260, b"\0")
        for timeout in TIMEOUTS:
            for reply in self.replies(initiation, timeout):
                if reply.startswith(WRONG_KEY):
                    self.hint = f"; it may need the key of {reply[5:].decode(errors='replace')!r}"
                elif not hmac.compare_digest(reply, self.checked(reply[:-16])):
                    continue
                elif reply.startswith(CHALLENGE) and reply[5:13] != initiation[5:13]:
                    initiation = self.checked(head + reply[5:13] + message).ljust(260, b"\0")
                    self.socket.send(initiation)
                elif reply.startswith(RESPONSE):
                    self.session = bytes(noise.read_message(reply[5:-16]))
                    self.ciphers, self.counter, self.hint = noise.noise_protocol, 0, ""
                    self.born = self.heard = time.monotonic()
                    return
        raise ProtocolError("no handshake" + self.hint)

    def seal(self, token: bytes, packet: bytes) -> bytes:
        nonce = int(time.monotonic() - self.born) << 32 | self.counter
        self.counter += 1
        head = REQUEST + token + self.session + nonce.to_bytes(8, "big")
        self.ciphers.cipher_state_encrypt.set_nonce(nonce)
        return head + self.ciphers.cipher_state_encrypt.encrypt_with_ad(head, packet)

    def open(self, reply: bytes) -> bytes:
        """Return an answer's packet, or nothing for a forgery."""
        self.ciphers.cipher_state_decrypt.set_nonce(int.from_bytes(reply[5:13], "big"))
        try:
            return self.ciphers.cipher_state_decrypt.decrypt_with_ad(reply[:13], reply[13:])
        except Exception:  # The library raises its own errors and those of its backend.
            return b""

    def ask(self, command: int, elements: str) -> str:
        """Send a request until it is answered, and return what follows the answer's header."""
        # A write is never repeated in a new session, so it needs one that is known to be alive.
        if time.monotonic() - self.heard > 2 or time.monotonic() - self.born > 3600:
            self.handshake()
        self.number = (self.number + 1) % 65536
        packet = f"{{1.0:R:{self.number}:{command}:{elements}}}".encode()
        header = f"{{1.0:A:{self.number}:{command}:".encode()
        self.token = (self.token + 1) % 2**32  # It ties an answer to its request, so none recurs.
        token, datagram, forgotten = self.token.to_bytes(4, "big"), b"", False
        for timeout in TIMEOUTS:
            if command == READ and forgotten:
                self.handshake()
            if command == READ or not datagram:  # A write is repeated as the very same datagram.
                datagram, forgotten = self.seal(token, packet), False
            for reply in self.replies(datagram, timeout):
                forgotten |= reply.startswith(NO_SESSION)
                if reply.startswith(ANSWER) and (answer := self.open(reply)).startswith(header):
                    self.heard = time.monotonic()
                    return answer[len(header) : -1].decode()
        raise ProtocolError("no answer" if command == READ else f"write {elements} not confirmed")


def read_key(path: str, role: str) -> bytes:
    words = Path(path).read_text().split()
    fields = dict(zip(words[::2], words[1::2]))
    if fields.get("marathontp-key") != "1" or fields.get("kind") != "device" or role not in fields:
        raise ProtocolError(f"{path} is not a device's key file")
    return bytes.fromhex(fields[role])


def main() -> None:
    if len(sys.argv) < 5 or not all(re.fullmatch(r"[0-9]+(=[^{}:]*)?", i) for i in sys.argv[4:]):
        sys.exit("usage: keyed_client.py KEY_FILE HOST PORT INDEX[=VALUE]...")
    path, host, port, *items = sys.argv[1:]
    try:
        key = read_key(path, "write" if any("=" in item for item in items) else "read")
        family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
        with socket.socket(family, kind) as connected:
            connected.connect(address)  # The kernel now drops datagrams from anyone else.
            device = Device(connected, key)
            for item in items:
                print(device.ask(WRITE if "=" in item else READ, item.replace("=", ":", 1)))
    except (OSError, ValueError, ProtocolError) as error:
        sys.exit(f"{host} port {port}: {error}")


if __name__ == "__main__":
    main()
