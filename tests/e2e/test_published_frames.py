"""Each side alone against the frames in KELLER's documents, so no shared mistake can hide."""
import os
import select
import threading
import tty

import pytest

from rig import PATIENCE, bus, floats_of, wait_for


def exact(hex_float):
    return repr(floats_of([int(hex_float[:4], 16), int(hex_float[4:], 16)])[0])


PUBLISHED = [
    ("1:5.20", "01 30 34 00", "01 30 05 14 0C 1C 0D 01 54 86"),
    ("1:5.21", "01 30 34 00", "01 30 05 15 11 32 64 01 A1 F3"),
    ("1:5.24", "01 30 34 00", "01 30 05 18 14 2E FF 01 5A 74"),
    (f"1:5.20,P1={exact('3F6DBAAC')}", "FA 49 01 A1 A7", "FA 49 3F 6D BA AC 00 1A 1B"),
    (f"1:5.20,P1={exact('3F6DB153')}", "01 49 01 50 D6", "01 49 3F 6D B1 53 00 E7 61"),
    (f"1:5.20,TOB1={exact('41CA5180')}", "01 49 04 53 16", "01 49 41 CA 51 80 00 5F 36"),
    (f"1:5.20,P1={exact('3F75F07B')}", "01 03 00 02 00 02 65 CB", "01 03 04 3F 75 F0 7B E3 DE"),
    (f"1:5.20,TOB1={exact('41B5C079')}", "01 03 00 08 00 02 45 C9", "01 03 04 41 B5 C0 79 6E 0B"),
    (f"1:5.20,P1={exact('3F75E3D2')},TOB1={exact('41B61C20')}", "01 03 01 00 00 04 45 F5",
     "01 03 08 3F 75 E3 D2 41 B6 1C 20 A0 C7"),
]


def exchange(fd, request, length):
    os.write(fd, bytes.fromhex(request))
    reply = b""
    while len(reply) < length and select.select([fd], [], [], PATIENCE)[0]:
        reply += os.read(fd, 100)
    return reply.hex(" ").upper()


def open_port(rig, sim):
    fd = os.open(sim.port, os.O_RDWR | os.O_NOCTTY)
    rig.callback(os.close, fd)
    return fd


@pytest.mark.parametrize("device, request_frame, reply", PUBLISHED)
def test_the_simulator_gives_the_published_reply(rig, device, request_frame, reply):
    fd = open_port(rig, rig.sim(device))
    exchange(fd, "FA 30 04 43", 10)
    assert exchange(fd, request_frame, len(reply.split())) == reply


def test_the_simulator_wants_f48_before_f73_but_not_before_f3(rig):
    fd = open_port(rig, rig.sim("1:5.20"))
    assert exchange(fd, "01 49 01 50 D6", 5).startswith("01 C9 20")
    assert exchange(fd, "01 03 00 02 00 02 65 CB", 9).startswith("01 03 04")


def sealed(text):
    frame, crc = bytes.fromhex(text), 0xFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return frame + crc.to_bytes(2, "big")


def test_the_gateway_serves_the_published_values_from_the_published_frames(rig, modbus):
    script = {bytes.fromhex(request): bytes.fromhex(reply) for _, request, reply in PUBLISHED[4:]}
    script[bytes.fromhex("01 30 34 00")] = bytes.fromhex(PUBLISHED[0][2])
    script[sealed("01 45")] = sealed("01 45 00 01 E2 40")
    script[sealed("01 64 02")] = sealed("01 64 02 10 00 00 00")
    ours, theirs = os.openpty()
    tty.setraw(theirs)

    def play():
        try:
            while request := os.read(ours, 100):
                os.write(ours, script.get(request) or sealed(f"01 {request[1] | 0x80:02X} 02"))
        except OSError:
            os.close(ours)

    threading.Thread(target=play, daemon=True).start()
    rig.callback(os.close, theirs)
    gateway = rig.gateway(bus(os.ttyname(theirs), 1))
    wait_for(lambda: gateway.state(1) == 1)
    client = modbus(gateway)
    polled = client.read_input_registers(0x0100, 4, slave=1).registers
    assert floats_of(polled) == pytest.approx([0.9284870, 25.28979])
    passed = client.read_holding_registers(0x0100, 4, slave=1).registers
    assert floats_of(passed) == pytest.approx([0.960508, 22.7637], rel=1e-5)
    assert gateway.counter(1, 0x1054) == 123456
