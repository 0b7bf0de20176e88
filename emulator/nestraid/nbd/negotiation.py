"""What a client and the server agree on before the first request. There is one export, under any name."""

import socket
import struct

from nestraid.devices import nbdwire as nbd
from nestraid.devices.nbdwire import Answer, Offers, Option

CONTEXT_ID = 1
_LONGEST_OPTION, _MOST_OPTIONS = 1 << 16, 64
_DONE, _INVALID = (Answer.ACK, b""), (Answer.INVALID, b"")


class Negotiation:
    def __init__(self, size: int, read_only: bool) -> None:
        self._size, self.read_only = size, read_only
        self.structured = self.tells_allocation = False

    def run(self, client: socket.socket) -> bool:
        """Return whether requests follow."""
        both = nbd.FIXED_NEWSTYLE | nbd.NO_ZEROES
        nbd.send(client, nbd.GREETING + nbd.OPTION_MAGIC + struct.pack(">H", both))
        flags = int.from_bytes(nbd.receive(client, 4), "big")
        for _ in range(0 if flags & ~both else _MOST_OPTIONS):
            magic, option, length = nbd.OPTION.unpack(nbd.receive(client, nbd.OPTION.size))
            if magic != nbd.OPTION_MAGIC or length > _LONGEST_OPTION:
                break
            data = nbd.receive(client, length)
            if option == Option.EXPORT_NAME:
                nbd.send(client, self._export(), bytes(0 if flags & nbd.NO_ZEROES else 124))
                return True
            answers = self._answers(option, data)
            for answer, body in answers:
                nbd.send(client, nbd.OPTION_REPLY.pack(nbd.OPTION_REPLY_MAGIC, option, answer, len(body)), body)
            if option in (Option.GO, Option.ABORT) and answers[-1] == _DONE:
                return bool(option == Option.GO)
        return False

    def _export(self) -> bytes:
        offers = Offers.FLAGS | Offers.FLUSH | Offers.MANY_CONNECTIONS | Offers.DONT_FRAGMENT * self.structured
        offers |= Offers.READ_ONLY if self.read_only else Offers.FUA | Offers.TRIM | Offers.WRITE_ZEROES
        return struct.pack(">QH", self._size, offers)

    def _answers(self, option: int, data: bytes) -> list[tuple[Answer, bytes]]:
        after_name = data[4 + int.from_bytes(data[:4], "big") :]
        match option:
            case Option.ABORT:
                return [_DONE]
            case Option.LIST:
                return [_INVALID] if data else [(Answer.SERVER, bytes(4)), _DONE]
            case Option.STRUCTURED_REPLIES:
                self.structured |= not data
                return [_INVALID] if data else [_DONE]
            case Option.LIST_CONTEXTS | Option.SET_CONTEXTS:
                return self._contexts(_queries(after_name), setting=option == Option.SET_CONTEXTS)
            case Option.INFO | Option.GO:
                if len(after_name) != 2 + 2 * int.from_bytes(after_name[:2], "big"):
                    return [_INVALID]
                sizes = struct.pack(">HIII", nbd.INFO_BLOCK_SIZE, 1, 4096, nbd.MAX_PAYLOAD)
                return [
                    (Answer.INFO, struct.pack(">H", nbd.INFO_EXPORT) + self._export()),
                    (Answer.INFO, sizes),
                    _DONE,
                ]
        return [(Answer.UNSUPPORTED, b"")]

    def _contexts(self, queries: list[bytes] | None, setting: bool) -> list[tuple[Answer, bytes]]:
        if setting:
            self.tells_allocation = self.structured and nbd.ALLOCATION in (queries or ())
        if queries is None or (setting and not self.structured):
            return [_INVALID]
        matches = nbd.ALLOCATION in queries or (not setting and (not queries or b"base:" in queries))
        return [(Answer.CONTEXT, struct.pack(">I", CONTEXT_ID * setting) + nbd.ALLOCATION)] * matches + [_DONE]


def _queries(data: bytes) -> list[bytes] | None:
    """Return the texts of a counted list, or None if it is malformed."""
    queries, at = [], 4
    while at + 4 <= len(data):
        end = at + 4 + int.from_bytes(data[at : at + 4], "big")
        queries.append(data[at + 4 : end])
        at = end
    return queries if at == len(data) and len(queries) == int.from_bytes(data[:4], "big") else None
