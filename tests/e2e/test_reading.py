"""The read side of the register map, through clients that we did not write."""
import math
import re
import subprocess

import pytest
from pymodbus.diag_message import ReturnQueryDataRequest
from pymodbus.mei_message import ReadDeviceInformationRequest

from rig import (DEVICE_ERROR, GOOD, INACTIVE, OFFLINE, ONLINE, OVER_RANGE, POWER_UP, STALE,
                 UNDER_RANGE, bus, floats_of, wait_for, words_of)

# The model, its class and group by KELLER's documents, and whether it has F30 and CFG_P.
FAMILIES = [
    ("5.1", 0x0501, True, True), ("5.20-2.10", 0x0514, True, True),
    ("5.20-5.30", 0x0514, True, True), ("5.20-5.50", 0x0514, True, True),
    ("5.20-10.40", 0x0514, True, True), ("5.20", 0x0514, True, True),
    ("5.21", 0x0515, True, True), ("5.24", 0x0518, True, True), ("lex", 0x0A05, True, True),
    ("leo3", 0x0701, False, False), ("dcx", 0x0505, True, True), ("dcx-ctd", 0x050A, True, True),
    ("leo-record", 0x0A02, True, True), ("unknown", 0x6301, True, False),
]


def mbpoll(gateway, unit, address, count, function):
    table = "4" if function == 3 else "3"
    output = subprocess.run(
        ["mbpoll", "-1", "-0", "-o", "10", "-p", str(gateway.port), "-a", str(unit), "-t",
         table + ":hex", "-r", str(address), "-c", str(count), "127.0.0.1"],
        capture_output=True, text=True, check=True).stdout
    return [int(word, 16) for word in re.findall(r"^\[\d+\]:\s+(\S+)", output, re.M)]


@pytest.mark.parametrize("echo", [[], ["--echo"]], ids=["no echo", "echo"])
@pytest.mark.parametrize("baud", [9600, 115200])
def test_every_family_on_one_bus_reads_right(rig, modbus, baud, echo):
    sim, gateway = rig.plant(
        *(f"{n}:{family[0]},P1={n / 4},TOB1={20 + n},k81={10 + n},serial={70000 + n}"
          for n, family in enumerate(FAMILIES, 1)),
        sim=["--baud", baud, *echo], line=f"baud = {baud}", paced=True,
        settings="request_timeout_ms = 20000", device="max_age_ms = 300000")
    client = modbus(gateway)

    def pymodbus(_, unit, address, count, function):
        read = client.read_holding_registers if function == 3 else client.read_input_registers
        return read(address, count, slave=unit).registers

    for unit, (model, class_group, has_f30, has_config) in enumerate(FAMILIES, 1):
        for read, function in (pymodbus, 3), (mbpoll, 4), (mbpoll, 3), (pymodbus, 4):
            assert floats_of(read(gateway, unit, 0x0100, 4, function)) == [unit / 4, 20 + unit]
            limits = floats_of(read(gateway, unit, 0x03A0, 4, function))
            assert limits == [0, 10 + unit] if has_f30 else all(map(math.isnan, limits)), model
            assert read(gateway, unit, 0x0202, 3, function) == [
                1, 70000 + unit - 65536, 2 if has_config else 0], model
        assert pymodbus(gateway, unit, 0x020D, 2, 3) == [unit, class_group], model
    assert sim.counts()["gap_violations"] == 0


def test_fc3_goes_out_as_native_f3_and_the_trace_says_so(rig):
    sim, gateway = rig.plant("1:5.20,P1=1.5", settings="log_level = debug", device="poll_ms=600000")
    sim.tell("set 1 P1=2.5")
    assert gateway.value(1, function=3) == 2.5
    assert gateway.value(1, function=4) == 1.5
    assert "-> 01 03 00 02 00 02 65 CB  to 1: F3 read 2 registers at 0x0002" in gateway.log
    assert "from 1: F73 P1 = 1.5 bar, STAT 0x00" in gateway.log


@pytest.mark.parametrize("model, frames", [("5.20", 30), ("5.21", 3), ("5.24", 1), ("lex", 0)])
def test_a_long_fc3_is_split_to_the_firmwares_limit(rig, model, frames):
    sim, gateway = rig.plant(f"1:{model},k65=1.25")
    assert floats_of(gateway.read(1, 0x0348, 120, function=3))[65 - 36] == 1.25
    assert sim.count(3) == frames


@pytest.mark.parametrize("model", ["5.20-5.50", "5.20-10.40", "5.20", "5.21", "5.24"])
def test_merged_ranges_read_the_same_passed_through_as_from_memory(rig, model):
    _, gateway = rig.plant(f"1:{model},P1=1.5,TOB1=21.25,T=19,ConTc=1,ConRaw=2",
                           device="invalid_value = -9999", settings="request_timeout_ms = 20000")
    for first, count in (0, 125), (0x00F1, 124), (0x0003, 1), (0x0200, 16), (0x0381, 61):
        assert gateway.read(1, first, count, function=3) == gateway.read(1, first, count)


def test_a_request_that_fits_one_frame_gets_the_devices_own_answer(rig):
    _, gateway = rig.plant("1:5.20", "2:5.20-5.50", "3:5.24,k141=7", "4:lex")
    assert gateway.read(1, 0x0003, 2, function=3) == 2
    assert gateway.read(1, 0x3002, 2, function=3) == 2
    assert gateway.value(3, 0x3002, function=3) == 7
    assert gateway.read(3, 0x3002, 2, function=4) == words_of(7)
    assert gateway.read(4, 0x3002, 2, function=3) == 2
    # An inactive channel, refused with a wrong CRC.
    assert gateway.read(2, 0x0004, 2, function=3) == 2
    assert gateway.counter(2, 0x105C) == 0


@pytest.mark.parametrize("model", ["5.20-5.50", "5.20", "dcx"])
def test_a_failed_channel_never_reads_as_a_plausible_number(rig, model):
    sim, gateway = rig.plant(f"1:{model},P1=1.5,TOB1=20", device="poll_ms = 20")
    for stat, quality in (0x02, DEVICE_ERROR), (0x80, POWER_UP), (0x40, GOOD):
        sim.tell(f"set 1 stat={stat}")
        wait_for(lambda: gateway.quality(1) == quality)
        for function in 3, 4:
            assert math.isnan(gateway.value(1, function=function)) == (quality != GOOD)
            assert gateway.read(1, 0x0011, 1, function) == [150 if quality == GOOD else 0x7FFF]
    assert gateway.quality(1, 2) == INACTIVE and math.isnan(gateway.value(1, 4))


def test_early_firmware_is_asked_for_its_status_after_every_f3(rig):
    sim, gateway = rig.plant("1:5.20-5.50,P1=1.5", device="poll_ms = 600000")
    sim.tell("set 1 stat=2")
    assert math.isnan(gateway.value(1, function=3))


def test_over_and_under_range_read_as_infinities(rig):
    sim, gateway = rig.plant("1:5.20,P1=11.5", device="poll_ms = 20")
    assert (gateway.quality(1), gateway.value(1)) == (OVER_RANGE, math.inf)
    sim.tell("set 1 P1=-1.5")
    wait_for(lambda: gateway.quality(1) == UNDER_RANGE)
    assert gateway.value(1) == -math.inf
    assert gateway.read(1, 0x0011, 1) + gateway.read(1, 0x0022) == [0x8000, 0x8000, 0]


def test_each_family_has_its_own_channels(rig):
    _, gateway = rig.plant("1:5.20,b0=6,b2=1,P1=3,P2=1", "2:5.21,ConTc=1.5,ConRaw=1.25",
                           "3:lex,CH6=0.5,CH7=4", "4:leo3", "5:unknown")
    masks = [gateway.read(unit, 0x1056, 1)[0] for unit in range(1, 6)]
    assert masks == [0x0017, 0x0C1A, 0x00D2, 0x001A, 0x0012]
    assert gateway.value(1, 0) == 2
    assert floats_of(gateway.read(2, 0x010C, 4)) == [1.5, 1.25]
    assert floats_of(gateway.read(3, 0x100C, 4)) == [0.5, 4]


def test_configuration_reads_by_byte_and_by_index(rig):
    _, gateway = rig.plant("1:5.20,b7=33", "2:5.20-5.30,b7=34", "3:lex,k116=9", "4:5.24,k100=5")
    assert gateway.read(1, 0x1107, 1) == gateway.read(1, 0x1151, 1) == [33]
    assert gateway.read(1, 0x113F, 1) == [0xFFFF]
    assert gateway.read(2, 0x020A, 1) == gateway.read(2, 0x1151, 1) == [34]
    assert gateway.read(2, 0x1107, 1) == gateway.read(3, 0x1140, 1) == [0xFFFF]
    assert gateway.value(3, 0x1200 + 2 * 116) == 9
    assert math.isnan(gateway.value(3, 0x1200 + 2 * 255))
    assert gateway.value(4, 0x1200 + 2 * 100) == 5
    assert math.isnan(gateway.value(4, 0x0300 + 2 * 100))
    assert gateway.read(1, 0x03FF, 2) == gateway.read(1, 0x1500, 1) == 2


def test_documented_items_are_fetched_once_in_the_background(rig):
    sim, gateway = rig.plant("1:5.20", line="timeout_ms = 5000")
    wait_for(lambda: sim.count(100) >= 4)
    fetched = sim.count(30)
    assert floats_of(gateway.read(1, 0x03A0, 4)) == [0, 10]
    assert sim.count(30) == fetched
    for _ in range(3):
        gateway.read(1, 0x0300)
    assert sim.count(30) == fetched + 1


@pytest.mark.parametrize("function", [3, 4])
@pytest.mark.parametrize("order, words", [("ABCD", [0x4129, 0x02DE]), ("CDAB", [0x02DE, 0x4129]),
                                          ("BADC", [0x2941, 0xDE02]), ("DCBA", [0xDE02, 0x2941])])
def test_word_order(rig, order, words, function):
    _, gateway = rig.plant("1:5.20,P1=10.5632", settings=f"word_order = {order}")
    assert gateway.read(1, 0x0002, 2, function) == words
    assert gateway.read(255, 0x2000, 2, function) == words


def test_units_apply_to_block_0x1000_only(rig):
    _, gateway = rig.plant("1:5.20,P1=2,TOB1=25", device="pressure_unit=kPa\ntemperature_unit=F")
    assert [gateway.value(1, at) for at in (0x1002, 0x1008, 2, 8)] == [200, 77, 2, 25]
    assert gateway.read(255, 0x2000, 4) == words_of(2, 25)


@pytest.mark.parametrize("function", [3, 4])
def test_on_fault_chooses_what_a_dead_device_reads_as(rig, function):
    sim = rig.sim("1-4:5.20,P1=1.5")
    gateway = rig.gateway(bus(sim.port, 1, (2, "on_fault = nan"), (3, "on_fault = hold"),
                              (4, "on_fault = nan\ninvalid_value = -9999")))
    gateway.await_state(ONLINE, 1, 2, 3, 4)
    sim.tell("set 1-4 dead=on")
    gateway.await_state(OFFLINE, 1, 2, 3, 4)
    values = [gateway.value(unit, function=function) for unit in (1, 2, 3, 4)]
    assert values[0] == 0x0B and math.isnan(values[1]) and values[2:] == [1.5, -9999]
    assert math.isnan(gateway.value(1, 0x1002, function)) and gateway.value(3, 0x1002) == 1.5
    assert [gateway.quality(unit) for unit in (1, 2, 3)] == [STALE] * 3


def test_the_overview_holds_twenty_devices_in_one_request(rig, modbus):
    _, gateway = rig.plant("1:5.20,P1=1,TOB1=21", "20:dcx,P1=2,TOB1=22")
    for unit in 0, 255:
        words = modbus(gateway).read_input_registers(0x2000, 120, slave=unit).registers
        assert words[:6] == words_of(1, 21) + [GOOD, ONLINE]
        assert words[114:] == words_of(2, 22) + [GOOD, ONLINE]
        assert math.isnan(floats_of(words[6:8])[0]) and words[11] == 0xFFFF
    assert gateway.read(255, 0x2003, 3) == words[3:6]
    assert gateway.read(255, 0x2000 + 6 * 254, 1) == gateway.read(255, 0, 1) == 2
    assert gateway.read(2, 2) == 0x0A


def test_diagnostics_and_device_identification(rig, modbus):
    _, gateway = rig.plant("1:5.24,serial=4711")
    client = modbus(gateway)
    assert list(client.execute(ReturnQueryDataRequest(0xBEEF, unit=1)).message) == [0xBEEF]
    objects = client.execute(ReadDeviceInformationRequest(read_code=3, unit=1)).information
    assert [objects[n] for n in (0, 1, 2, 0x80)] == [
        b"KELLER", b"Series 30 X2P", b"5.24-20.46", b"4711"]
    assert gateway.wire.ask(1, bytes([43, 14, 4, 9])) == bytes([43 | 0x80, 2])


def test_several_buses_with_listeners_of_their_own(rig):
    sims = [rig.sim(f"1:5.20,P1={n}", f"2:5.20,P1={n}.5") for n in (1, 2)]
    bus_port, device_port = rig.free_port(), rig.free_port()
    gateway = rig.gateway(
        bus(sims[0].port, 1, (2, f"unit_id = 77\nlisten = 127.0.0.1:{device_port}"), name="a")
        + bus(sims[1].port, 1, 2, name="b", settings=f"listen = 127.0.0.1:{bus_port}"))
    gateway.await_log("online", 4)
    assert [gateway.value(unit) for unit in (1, 77, 2)] == [1, 1.5, 0x0A]
    with gateway.connect(bus_port) as wire:
        assert [wire.read(unit, 2) for unit in (1, 2, 77)] == [words_of(2), words_of(2.5), 0x0A]
    with gateway.connect(device_port) as wire:
        assert [wire.read(unit, 2) for unit in (0, 1, 255)] == [words_of(1.5)] * 3


def test_a_port_alone_discovers_devices_fast_slow_and_later(rig):
    sim = rig.sim("2:dcx,P1=2", "3:lex,P1=3,t1=300", "--baud", 115200)
    gateway = rig.gateway(arguments=["--port", sim.port, "--baud", 115200])
    sim.tell("add 12:5.20,P1=4")
    gateway.await_state(ONLINE, 2, 3, 12)
    assert [gateway.value(unit) for unit in (1, 2, 3, 12)] == [0x0A, 2, 3, 4]
    assert "offline" not in gateway.log


def test_discovery_keeps_looking_and_leaves_configured_units_alone(rig):
    sim = rig.sim("1:5.20,P1=1", "2:5.20,P1=2")
    gateway = rig.gateway(bus(sim.port, (1, "unit_id = 2"), settings="discover = 1-3"))
    gateway.await_log("online", 2)
    sim.tell("add 3:5.20,P1=3")
    gateway.await_state(ONLINE, 3)
    assert [gateway.value(unit) for unit in (1, 2, 3)] == [0x0A, 1, 3]


def test_discovery_says_why_it_finds_nothing(rig):
    sim = rig.sim("1:5.20", "1:5.20,serial=2")
    gateway = rig.gateway(bus(sim.port, settings="discover = 1-3"))
    gateway.await_log("devices so far: 0")
    assert re.search("searching address 1: garbled reply.*address clash", gateway.log)
    assert gateway.value(1) == 0x0A


def test_a_lone_device_at_address_250_is_unit_1(rig):
    sim = rig.sim("17:5.20,P1=1.5")
    gateway = rig.gateway(bus(sim.port, 250))
    gateway.await_state(ONLINE, 1)
    assert gateway.value(1) == gateway.value(1, function=3) == 1.5


@pytest.mark.parametrize("echo", [[], ["--echo"]], ids=["no echo", "echo"])
def test_another_makers_device_is_forwarded_as_it_is(rig, modbus, echo):
    sim = rig.sim("1:5.20,P1=1.5", "9:modbus", *echo, paced=True)
    gateway = rig.gateway(bus(sim.port, 1, (9, "protocol = modbus\nunit_id = 40\nwrites = on")))
    gateway.await_state(ONLINE, 1)
    client = modbus(gateway)
    assert client.read_holding_registers(5, 3, slave=40).registers == [1005, 1006, 1007]
    assert not client.write_register(6, 42, slave=40).isError()
    assert client.read_input_registers(6, 1, slave=40).registers == [42]
    assert client.read_holding_registers(100, 1, slave=40).exception_code == 2
    assert client.read_coils(0, 1, slave=40).exception_code == 1
    assert gateway.wire.ask(40, b"\x11") == b"\x11\x04SIM\xff"
    assert gateway.value(1, function=3) == 1.5
    assert sim.counts()["gap_violations"] == 0


def test_a_serial_server_over_tcp(rig):
    _, gateway = rig.plant("1:5.20,P1=1.5", sim=["--listen", f"127.0.0.1:{rig.free_port()}"])
    assert gateway.value(1) == gateway.value(1, function=3) == 1.5
