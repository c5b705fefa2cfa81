"""Modbus writes: only when permitted, only when needed, and never twice."""
import math
import re
import signal

import pytest

from rig import ONLINE, adu, bus, floats_of, wait_for, words_of, write_pdu

P1_OFFSET, P1_GAIN, ZERO_P1, RESET_P1, FILTER = 0x0380, 0x0382, 0xFF00, 0xFF02, 0x020A
QUIET = "writes = on\npoll_ms = 600000"


def write(gateway, address, words, unit=1, wire=None):
    """0, or the exception code."""
    reply = (wire or gateway.wire).ask(unit, write_pdu(address, words))
    return reply[1] if reply[0] & 0x80 else 0


def test_writes_need_both_the_device_and_the_client_to_be_permitted(rig):
    sim = rig.sim("1-2:5.20", "3-4:modbus")
    gateway = rig.gateway(bus(sim.port, 1, (2, "writes = on"), (3, "protocol = modbus"),
                              (4, "protocol = modbus\nwrites = on")), "allow_write = 127.0.0.2")
    gateway.await_state(ONLINE, 1, 2)
    with gateway.connect(source="127.0.0.2") as trusted:
        assert [write(gateway, P1_OFFSET, words_of(1), unit) for unit in (0, 1, 2, 3, 4)] == [1] * 5
        assert [write(gateway, 0, [1], unit, trusted) for unit in (0, 1, 3, 255)] == [1] * 4
        for function in 5, 6, 15, 21, 22, 23, 65:
            assert gateway.wire.ask(4, bytes([function, 0, 0, 0, 0])) == bytes([function | 128, 1])
        assert sim.changes() == sim.count(16) == sim.count(6) == 0
        assert write(gateway, P1_OFFSET, words_of(1), 2, trusted) == 0
        assert write(gateway, 0, [1], 4, trusted) == 0
    assert re.search(r"main1: write from 127.0.0.1:\d+ refused: .*writes = off", gateway.log)
    assert re.search(r"main4: write from 127.0.0.1:\d+ refused: .*allow_write", gateway.log)
    assert re.search(r"main2: write from 127.0.0.2:\d+: P1_offset, old value 0, new value 1",
                     gateway.log)


@pytest.mark.parametrize("model", ["5.20", "5.24", "dcx", "lex"])
def test_a_coefficient_is_written_and_the_next_read_shows_its_effect(rig, modbus, model):
    sim, gateway = rig.plant(f"1:{model},P1=2", device=QUIET)
    assert floats_of(gateway.read(1, P1_OFFSET, 4)) == [0, 1]
    assert not modbus(gateway).write_registers(P1_OFFSET, words_of(0.25, 1.5), slave=1).isError()
    assert floats_of(gateway.read(1, P1_OFFSET, 4)) == [0.25, 1.5]
    assert gateway.value(1) == 3.25 and sim.show(1)["k65"] == 1.5


def test_the_word_order_applies_to_writes(rig):
    sim, gateway = rig.plant("1:5.20", device=QUIET + "\nword_order = CDAB")
    assert write(gateway, 0x1200 + 200, words_of(1.1)[::-1]) == 0
    assert sim.show(1)["k100"] == pytest.approx(1.1)


def test_a_request_with_any_fault_sends_nothing(rig):
    sim, gateway = rig.plant("1:5.20", device=QUIET)
    for address, words, exception in [
        (P1_OFFSET, words_of(1, math.nan), 3), (P1_OFFSET, words_of(1, math.inf), 3),
        (ZERO_P1, words_of(math.nan), 3), (P1_OFFSET, words_of(1) + [0], 2),
        (P1_OFFSET + 1, words_of(1), 2), (0x039E, words_of(1, 1), 2), (2, words_of(1), 2),
        (0x0200, [1], 2), (0x020D, [5], 2), (0x110A, [1], 2), (0x110D, [5], 2), (0x1141, [1], 2),
        (0x0204, [6], 2), (FILTER, [256], 3), (0x0207, [1, 256], 3), (0xFF10, words_of(0), 2),
        (0x1050, [0], 2),
    ]:
        assert write(gateway, address, words) == exception, hex(address)
    assert sim.changes() == 0 and gateway.log.count("refused") == 17


def test_a_plc_that_writes_on_every_scan_does_not_wear_the_eeprom(rig):
    sim, gateway = rig.plant("1-2:5.20", device=QUIET, line="timeout_ms = 5000")
    assert [write(gateway, P1_GAIN, words_of(1.5)) for _ in range(100)] == [0] * 100
    assert [write(gateway, FILTER, [3]) for _ in range(20)] == [0] * 20
    assert sim.changes() == 2
    answers = [write(gateway, P1_OFFSET, words_of(n)) for n in range(1, 41)]
    assert answers == [0] * 30 + [6] * 10 and sim.changes() == 32
    assert write(gateway, ZERO_P1, words_of(0)) == 6
    assert gateway.value(1, P1_OFFSET) == 30 and write(gateway, P1_OFFSET, words_of(-1)) == 6
    assert "EEPROM; P1_offset, old value 30, new value -1" in gateway.log
    assert write(gateway, P1_GAIN, words_of(1.5)) == write(gateway, FILTER, [1], unit=2) == 0


def test_a_value_changed_behind_the_cache_is_written_all_the_same(rig):
    sim, gateway = rig.plant("1:5.20", device=QUIET)
    assert gateway.value(1, P1_GAIN) == 1
    sim.tell("set 1 k65=2")
    assert write(gateway, P1_GAIN, words_of(1)) == 0 and sim.show(1)["k65"] == 1


@pytest.mark.parametrize("model", ["5.1", "5.20-2.10", "5.20", "5.21", "lex", "leo3", "dcx"])
def test_zeroing_refreshes_the_channel_and_the_offset(rig, modbus, model):
    sim, gateway = rig.plant(f"1:{model},P1=1.25", device=QUIET)
    gateway.read(1, P1_OFFSET)
    assert not modbus(gateway).write_registers(ZERO_P1, words_of(0), slave=1).isError()
    assert gateway.value(1) == 0
    if model == "leo3":
        assert write(gateway, ZERO_P1, words_of(2)) == 3
    else:
        assert gateway.value(1, 0x0368 if model == "lex" else P1_OFFSET) == -1.25
        assert write(gateway, ZERO_P1, words_of(2)) == 0 and gateway.value(1) == 2
    assert write(gateway, RESET_P1, words_of(0)) == 0 and gateway.value(1) == 1.25


def test_a_failed_channel_is_not_zeroed(rig):
    sim, gateway = rig.plant("1:5.20-5.50,stat=2", device=QUIET)
    assert write(gateway, ZERO_P1, words_of(0)) == 4 and sim.changes() == 0


def test_zeroing_is_not_repeated_after_a_lost_reply(rig):
    sim, gateway = rig.plant("1:5.20,P1=1.25,mute=95", device=QUIET)
    assert write(gateway, ZERO_P1, words_of(0)) == 0x0B
    assert gateway.value(1) == 0 and sim.count(95) == 1
    assert "it may have been carried out" in gateway.log


@pytest.mark.parametrize("function, address, words",
                         [(31, P1_GAIN, words_of(2)), (33, FILTER, [1])])
def test_a_stored_value_whose_reply_was_lost_is_confirmed_by_reading(rig, function, address, words):
    sim, gateway = rig.plant(f"1:5.20,mute={function}", device=QUIET)
    assert write(gateway, address, words) == 0
    assert gateway.read(1, address, len(words)) == words and sim.count(function) == 1


@pytest.mark.parametrize("model, function", [("5.20", 33), ("5.20-5.30", 101), ("5.1", 101)])
def test_one_configuration_byte_changes_and_its_neighbours_do_not(rig, modbus, model, function):
    sim, gateway = rig.plant(f"1:{model},b5=9", device=QUIET)
    before = sim.show(1)
    assert not modbus(gateway).write_register(FILTER, 0x23, slave=1).isError()
    assert gateway.read(1, FILTER, 1) == gateway.read(1, 0x1151, 1) == [0x23]
    assert sim.show(1) == before | {"b7": 0x23} and sim.count(function) == sim.changes() == 1


def test_on_5_1_a_new_output_scaling_is_put_into_effect(rig):
    sim, gateway = rig.plant("1:5.1", device=QUIET)
    assert write(gateway, 0x0388, words_of(-1, 2)) == 0
    assert [sim.show(1)[name] for name in ("output_offset", "output_gain")] == [-1, 2]


@pytest.mark.parametrize("why", ["its client has left", "it waited too long"])
def test_a_write_that_nobody_waits_for_is_not_started(rig, why):
    leaves = "left" in why
    sim, gateway = rig.plant("1:5.20", device="writes = on\npoll_ms = 0", line="timeout_ms = 10000",
                             settings=f"request_timeout_ms = {60000 if leaves else 100}")
    sim.process.send_signal(signal.SIGSTOP)
    wait_for(lambda: gateway.counter(1, 0x1032) > 200)
    with gateway.connect() as wire:
        wire.send(adu(1, write_pdu(ZERO_P1, words_of(0))))
        assert leaves or wire.reply() == (1, b"\x90\x06")
    gateway.await_log(f"refused: {why}")
    sim.process.send_signal(signal.SIGCONT)
    wait_for(lambda: isinstance(gateway.value(1, function=3), float))
    assert sim.changes() == 0


def test_a_device_swapped_since_the_last_poll_is_not_written_to(rig):
    sim, gateway = rig.plant("1:5.20,serial=7", device=QUIET + "\nserial = 7")
    sim.tell("replace 1:5.20,serial=8")
    assert write(gateway, ZERO_P1, words_of(0)) == 0x0B and sim.changes() == 0
