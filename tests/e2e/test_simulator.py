"""The simulator's faults, seen from the bare wire: other tests prove nothing if these fail."""
import os
import select
import struct

import pytest

from rig import PATIENCE, command, wait_for

P1, GAIN = 1, 65


def frame(*content, order=">"):
    crc = 0xFFFF
    for byte in content:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return bytes(content) + struct.pack(order + "H", crc)


def serial_reply(address):
    return frame(address, 69, *struct.pack(">I", 100000 + address))


class Master:
    def __init__(self, rig, *arguments, **options):
        self.sim = rig.sim(*arguments, **options)
        self.fd = os.open(self.sim.port, os.O_RDWR | os.O_NOCTTY)
        rig.callback(os.close, self.fd)

    def send(self, *content, **options):
        """Returns once the simulator has it, so that two requests never arrive as one."""
        before = self.sim.counts()["bytes"]
        os.write(self.fd, frame(*content, **options))
        wait_for(lambda: self.sim.counts()["bytes"] > before, pause=0.001)

    def receive(self, length):
        heard = b""
        while len(heard) < length and select.select([self.fd], [], [], PATIENCE)[0]:
            heard += os.read(self.fd, length - len(heard))
        return heard

    def ask(self, length, *content, **options):
        self.send(*content, **options)
        return self.receive(length)

    def pressure(self):
        return struct.unpack(">f", self.ask(9, 1, 73, P1)[2:6])[0]


def test_requests_are_answered_byte_by_byte_or_two_in_one_write(rig):
    master = Master(rig, "1-2:5.20,initialised=on")

    def is_heard():
        """A busy machine may pause for long enough to break a request."""
        for byte in frame(1, 69):
            os.write(master.fd, bytes([byte]))
            wait_for(lambda: master.sim.counts()["bytes"] > before[-1], pause=0.001)
            before.append(master.sim.counts()["bytes"])
        return master.sim.count(69)
    before = [0]
    wait_for(is_heard)
    assert master.receive(8) == serial_reply(1)
    os.write(master.fd, frame(1, 69) + frame(2, 69))
    assert master.receive(16) == serial_reply(1) + serial_reply(2)


@pytest.mark.parametrize("code", [0, 3, 32, 255])
def test_a_refusal_strikes_as_often_as_it_is_told_and_nothing_is_carried_out(rig, code):
    master = Master(rig, f"1:5.20,initialised=on,refuse_once=31:{code}:2:1")
    for gain, is_refused, held in (2, False, 2), (3, True, 2), (4, True, 2), (5, False, 5):
        reply = master.ask(5, 1, 31, GAIN, *struct.pack(">f", gain))
        assert reply == (frame(1, 31 | 128, code) if is_refused else frame(1, 31, 0))
        assert master.ask(8, 1, 69) == serial_reply(1) and master.sim.show(1)["k65"] == held


def test_a_lasting_refusal_ends_only_when_it_is_switched_off(rig):
    master = Master(rig, "1:modbus,refuse=any:0")
    for function in 3, 4, 3:
        reply = master.ask(5, 1, function, 0, 0, 0, 1, order="<")
        assert reply == frame(1, function | 128, 0, order="<")
    master.sim.tell("set 1 refuse=off")
    assert master.ask(7, 1, 3, 0, 0, 0, 1, order="<") == frame(1, 3, 2, 3, 232, order="<")


def test_an_ignored_function_is_not_carried_out_and_a_rounded_float_loses_a_bit(rig):
    master = Master(rig, "1:5.20,initialised=on,ignore=31,rounds=on")
    write = 1, 31, GAIN, 0x3D, 0xCC, 0xCC, 0xCD
    master.send(*write)
    assert master.ask(8, 1, 30, GAIN) == frame(1, 30, *struct.pack(">f", 1))
    master.sim.tell("set 1 ignore=off")
    assert master.ask(5, *write) == frame(1, 31, 0)
    assert master.ask(8, 1, 30, GAIN) == frame(1, 30, 0x3D, 0xCC, 0xCC, 0xCC)


@pytest.mark.parametrize("queues, heard", [("on", 2), ("off", 1)])
def test_a_busy_device_queues_requests_or_drops_them(rig, queues, heard):
    master = Master(rig, f"1:5.20,t1=60000,queues={queues}")
    master.send(1, 48)
    master.send(1, 48)
    assert master.sim.count(48) == heard


@pytest.mark.parametrize("end", ["remove 1", "set 1 dead=on"])
def test_a_device_that_is_gone_sends_no_reply_that_it_had_not_begun(rig, end):
    master = Master(rig, "1-2:5.20,initialised=on,t1=2000")
    master.send(1, 69)
    master.sim.tell(end)
    assert master.ask(8, 2, 69) == serial_reply(2)


def test_a_logger_that_has_just_woken_reports_and_zeroes_against_its_old_value(rig):
    master = Master(rig, "1:dcx,initialised=on,P1=1")
    master.sim.tell("set 1 P1=3")
    master.send(1, 69)
    assert master.pressure() == 1 and master.ask(5, 1, 95, 0) == frame(1, 95, 0)
    assert master.sim.show(1)["zeroed_after_waking_ms"] < 1000
    wait_for(lambda: master.pressure() == 2)


def test_the_echo_is_lost_or_damaged_while_the_device_hears_well(rig):
    master = Master(rig, "--echo", "1:5.20,initialised=on")
    for lose, damage in ("lose 69", "damage 69"), ("lost=100", "lost=0 damaged=100"):
        assert master.ask(12, 1, 69) == frame(1, 69) + serial_reply(1)
        master.sim.tell(f"echo {lose}")
        assert master.ask(8, 1, 69) == serial_reply(1)
        master.sim.tell(f"echo {damage}")
        flipped = int.from_bytes(master.ask(4, 1, 69), "big") ^ int.from_bytes(frame(1, 69), "big")
        assert bin(flipped).count("1") == 1 and master.receive(8) == serial_reply(1)


@pytest.mark.parametrize("collisions", ["on", "off"])
def test_a_request_that_overlaps_a_reply_is_not_heard_and_garbles_it(rig, collisions):
    master = Master(rig, "1:dcx,initialised=on", "2:modbus,ignore=any", paced=True)
    master.sim.tell(f"collisions {collisions}")
    master.send(1, 69)
    # Twenty erased pages keep the wire busy for 1.3 s.
    master.send(1, 68, 1, 0, 20)
    master.send(2, 16, 0, 0, 0, 100, 200, *[0] * 200, order="<")
    is_intact = master.receive(1284) == frame(1, 68, *[0xFF] * 1280)
    assert is_intact == (collisions == "off")
    assert collisions == "off" or master.sim.count(16) == 0


@pytest.mark.parametrize("setting", ["refuse=30", "refuse=30:256", "refuse=30:3:2", "ignore=256",
                                     "refuse_once=x:3", "refuse_once=30:3:", "ignore=-1"])
def test_a_malformed_fault_is_a_usage_error(setting):
    assert setting.split("=")[1] in command("sim", f"1:5.20,{setting}", status=2).stderr
