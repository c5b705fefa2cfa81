"""Reads and forges report files, sharing no code with the program."""
import re
import struct


def crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ 0xA001 if value & 1 else value >> 1
    return value


def sealed(frame):
    return frame + struct.pack("<H" if frame[1] & 0x7F == 3 else ">H", crc(frame))


class Recorded:
    def __init__(self, path):
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig",
                          errors="replace")
        self.words = " ".join(re.sub(r"#[^\r\n]*", "", text).lower().split())
        self.baud = int(re.search(r"\bbaud (\d+)", self.words)[1])
        frame = r"((?: [0-9a-f]{2}\b)*)"
        self.exchanges = [
            (bytes.fromhex(request), outcome, float(ms), bytes.fromhex(reply))
            for request, outcome, ms, reply
            in re.findall(rf"\bask{frame} (\w+) ([\d.]+) ms{frame}", self.words)]
        assert self.words.endswith(f" end {len(self.exchanges)}")

    def answers(self, function):
        """The data of each request that the device agreed to, and that of its last reply."""
        return {request[2:-2]: reply[2:-2] for request, outcome, _, reply in self.exchanges
                if outcome == "reply" and request[1] == reply[1] == function}

    def items(self, function):
        return {request[0]: data for request, data in self.answers(function).items()}

    def memory(self):
        """The pages that F67 has read whole."""
        pages = {}
        for request, data in self.answers(67).items():
            page, position, _ = struct.unpack(">HBB", request)
            pages.setdefault(page, {}).update(enumerate(data, position))
        return {page: bytes(known[at] for at in range(64))
                for page, known in pages.items() if len(known) == 64}

    def forge(self, path, change):
        """Saves a copy. `change` maps a request and its reply, both without CRC, to a reply."""
        lines = ["keller-gateway report 1", "source simulator", f"baud {self.baud}"]
        for request, outcome, ms, reply in self.exchanges:
            if other := change(request[:-2], reply[:-2]):
                outcome, reply = "reply", sealed(other)
            lines += [f"ask {request.hex(' ')}", f"{outcome} {ms} ms {reply.hex(' ')}"]
        path.write_text("\n".join([*lines, f"end {len(self.exchanges)}\n"]))
        return path
