"""What each kind of device measures and holds, as KELLER's documents and device table have it."""
import math
import struct

import pytest

from rig import (DEVICE_ERROR, GOOD, OFFLINE, ONLINE, POWER_UP, bus, command, floats_of, report,
                 wait_for, words_of)


def channels_of(device):
    return {each["name"]: (each["value"], each["unit"]) for each in device["channels"]}


def text_of(words):
    return struct.pack(f">{len(words)}H", *words).decode()


def test_bit_7_spoils_only_the_conductivity_of_an_x2(rig):
    _, gateway = rig.plant("1:5.21,P1=1.5,stat=128", "2:5.24,stat=128")
    assert gateway.value(1) == gateway.value(1, function=3) == 1.5
    assert [gateway.quality(1, n) for n in (1, 4, 10, 11)] == [GOOD] * 2 + [DEVICE_ERROR] * 2
    assert all(map(math.isnan, floats_of(gateway.read(1, 0x010C, 4, 3))))
    assert gateway.quality(2) == POWER_UP


def test_a_fault_spoils_what_depends_on_it(rig):
    _, gateway = rig.plant("1:5.20-5.50,stat=16", "2:dcx,b0=7,b1=48,P1=2,P2=1,stat=2",
                           "3:5.20-5.50,b0=6,b2=11,P1=2,stat=4", "4:lex,stat=16")
    assert gateway.quality(1) == gateway.quality(2, 0) == gateway.quality(4, 7) == DEVICE_ERROR
    assert math.isnan(gateway.value(1, function=3)) and math.isnan(gateway.value(2, 0))
    assert gateway.value(2, 4) == 1
    assert gateway.value(3, 0) == gateway.value(3, 0, 3) == 2
    assert channels_of(report("read", "-c", gateway.path, "main2"))["CH0"] == (None, "bar")


def test_ch0_is_converted_as_what_it_is(rig):
    sim, gateway = rig.plant("1:5.24,b2=15,T=50", "2:5.20,b2=3,P1=4", "3:5.20,b2=11,P1=1,T=50",
                             device="pressure_unit = kPa\ntemperature_unit = F\nwrites = on",
                             http=True)
    assert [channels_of(each)["CH0"] for each in gateway.status()["devices"]] == [
        (122, "F"), (2, ""), (100, "kPa")]
    assert [gateway.value(unit, 0x1000) for unit in (1, 2, 3)] == [122, 2, 100]
    assert channels_of(report("read", "-c", gateway.path, "main1"))["CH0"] == (50, "C")

    # A new mode takes effect at a restart, so until then CH0 may be either.
    assert gateway.wire.write(3, 0x0206, [15]) == 0
    assert channels_of(gateway.status()["devices"][2])["CH0"][1] == ""
    sim.tell("restart 3")
    wait_for(lambda: gateway.value(3, 0x1000) == 122)


@pytest.mark.parametrize("function", [3, 4])
def test_only_what_is_32_bits_wide_is_reordered(rig, function):
    _, gateway = rig.plant("1:5.24,k100=5", device="word_order = CDAB")
    assert text_of(gateway.read(1, 0x4030, 4, function)) == "PAA-33X "
    assert text_of(gateway.read(1, 0x4031, 1, function)) == "A-"
    assert text_of(gateway.read(1, 0x0250, 4, function)) == "SIM-0001"
    assert gateway.read(1, 0x4000, 2, function) == [2021, 3 << 8 | 17]
    assert gateway.read(1, 0x03C0, 2, function) == [2021, 17 << 8 | 3]
    assert gateway.read(1, 0x3200, 2, function) == words_of(5)[::-1]
    assert gateway.read(1, 0x4070, 2, function) == words_of(1600)[::-1]


def test_no_register_of_an_x2_or_x2p_is_served_as_a_gap(rig):
    sim, gateway = rig.plant("1:5.21,P1=1", "2:5.24,k140=3,k111=4", "3:5.20")
    assert gateway.value(1, 0x03E0) == 1 and gateway.value(1, 0x03EA) == pytest.approx(0.022)
    assert gateway.read(1, 0x0211, 6) == [1, 0, 4, 1, 35, 18]
    assert gateway.read(1, 0x0223, 1) == [5]
    for unit, first, count in [(1, 0x0200, 0x58), (1, 0x03E0, 14), (2, 0x0200, 0x58),
                               (2, 0x03C0, 2), (2, 0x03D0, 12), (2, 0x03F0, 12), (2, 0x3000, 32),
                               (2, 0x3200, 24), (2, 0x4000, 120), (2, 0x4070, 32)]:
        registers = gateway.read(unit, first, count)
        assert any(registers) and registers == gateway.read(unit, first, count, 3)
    assert gateway.read(3, 0x03E0, 2) == [0, 0] and gateway.read(3, 0x3000, 2) == 2

    sim.tell("set 2 dead=on")
    gateway.await_state(OFFLINE, 2)
    assert gateway.read(2, 0x03D2) == gateway.read(2, 0x4030) == 0x0B


def test_nor_is_one_of_their_kin_who_may_also_lack_it(rig):
    _, gateway = rig.plant("1:5.21,firmware=5.22-20.46", "2:5.23", "3:5.21,firmware=5.21-16.40",
                           "4:5.20,firmware=5.70-20.46")
    assert gateway.read(1, 0x0211, 6) == [1, 0, 4, 1, 35, 18] and gateway.read(1, 0x0223, 1) == [5]
    assert gateway.read(2, 0x0215, 2) == gateway.read(3, 0x0215, 2) == [35, 18]
    assert gateway.read(4, 0x0200, 0x17)[0x15:] == [0, 0]


def test_their_registers_are_writable_where_keller_says_so(rig):
    sim, gateway = rig.plant("1:5.21", "2:5.24", device="writes = on")
    write = gateway.wire.write
    assert write(1, 0x03E2, words_of(1.5)) == write(1, 0x0213, [2, 3]) == write(1, 0x0223, [7]) == 0
    assert [sim.show(1)[name] for name in ("k122", "b31", "b32", "b15")] == [1.5, 2, 3, 7]
    assert write(2, 0x3202, words_of(6)) == 0 and sim.show(2)["k101"] == 6
    changes = sim.changes()
    assert write(1, 0x03EC, words_of(2)) == write(2, 0x03E0, words_of(2)) == 2
    assert write(2, 0x03C0, words_of(2)) == write(1, 0x3200, words_of(2)) == 2
    assert write(1, 0x0213, [5]) == write(2, 0x0215, [1]) == 3
    assert sim.changes() == changes


def test_read_shows_a_date_and_a_version_as_such(rig):
    sim = rig.sim("1:5.24", "2:5.21")
    assert report("read", *sim.device(1))["coefficients"]["coefficient_99"] == "2021-03-17"
    assert "14.1-16.40" in command("read", *sim.device(2)).stdout


def test_a_channel_of_unknown_meaning_has_a_number_and_no_unit(rig):
    sim, gateway = rig.plant("1:arc1,CH1=21.5,k81=80,erase=24,page0=800026c3dab700001041ac00",
                             device="pressure_unit = psi\nwrites = on", http=True)
    assert channels_of(gateway.status()["devices"][0])["CH1"] == (21.5, "")
    assert "channels CH1, CH4" in gateway.log
    assert "keller_pressure_pascals{" not in gateway.get("/metrics")
    assert command("logger", "download", "-c", gateway.path, "main1").stdout == (
        "time,record,CH1,text\n2020-08-10T10:15:19,1,21.5,\n")
    assert gateway.wire.write(1, 0xFF00, words_of(0)) == 2 and sim.changes() == 0


def test_nor_does_a_trace_take_it_for_a_pressure(rig):
    trace = command("read", *rig.sim("1:arc1,CH1=1.5").device(1), "--verbose").stderr
    assert "F73 CH1 = 1.5, STAT" in trace and "P1" not in trace and "bar" not in trace


def test_pages_of_another_size_are_not_decoded(rig):
    sim = rig.sim("1:leo5,firmware=50.0-19.07")
    assert "256 bytes" in command("logger", "download", *sim.device(1), status=1).stderr
    assert "256" in command("logger", "text", *sim.device(1), "--set", "a", "-y", status=1).stderr
    assert sim.changes() == 0


@pytest.mark.parametrize("model", ["5.21,firmware=5.22-20.46", "5.23", "5.24,firmware=5.80-21.01"])
def test_kin_of_the_x2_get_native_f3_and_the_cautious_settings(rig, model):
    sim, gateway = rig.plant(f"1:{model},P1=1.5")
    device = ["-c", gateway.path, "main1"]
    assert gateway.value(1, function=3) == 1.5 and sim.count(3) == 1
    found = report("read", *device)
    assert found["inferred"] and found["settings"]["baud"] == 9600
    assert "cautious" in command("set", *device, "baud=115200", "-y", status=1).stderr
    command("set", *device, "lp_filter=2", "-y")
    assert sim.show(1)["b4"] >> 4 == 2 and sim.changes() == 1
    sim.tell("set 1 refuse=3:1")
    assert gateway.value(1, function=3) == 1.5


def test_a_leo_5_is_spared_and_a_leo_1_has_its_own_channels(rig):
    _, gateway = rig.plant("1:leo5", "2:leo1", http=True)
    assert [each["model"] for each in gateway.status()["devices"]] == ["LEO 5", "LEO 1 / LEO 2"]
    assert gateway.read(2, 0x1056, 1) == [0x00D2]
    samples = gateway.read(2, 0x105E, 1)[0]
    wait_for(lambda: gateway.read(2, 0x105E, 1)[0] >= samples + 16)
    assert gateway.read(1, 0x105E, 1) == [2] and gateway.quality(1) == GOOD


@pytest.mark.parametrize("model", ["5.20", "5.21", "5.24"])
def test_a_device_that_is_silent_on_f100_is_read_by_f32(rig, model):
    sim, gateway = rig.plant(f"1:{model},P1=1.5,ignore=100")
    assert gateway.value(1) == 1.5 and gateway.read(1, 0x0204, 1) == [2]
    assert channels_of(report("read", "-c", gateway.path, "main1"))["P1"] == (1.5, "bar")


def test_so_is_one_whose_firmware_should_not_have_f32(rig):
    _, gateway = rig.plant("1:5.20-5.50,firmware=5.20-3.50,P1=1.5,ignore=100")
    assert gateway.value(1) == 1.5 and gateway.read(1, 0x1056, 1) == [0x12]


@pytest.mark.parametrize("firmware", ["5.20-3.50", "5.20-5.30"])
def test_a_function_that_goes_unanswered_is_named(rig, firmware):
    sim = rig.sim(f"1:5.20-3.50,firmware={firmware},ignore=100")
    complaint = command("read", *sim.device(1), status=1).stderr
    assert "F100" in complaint and "swapped" not in complaint
    gateway = rig.gateway(bus(sim.port, 1))
    gateway.await_log("that is to F100")
    assert "swapped" not in gateway.log


@pytest.mark.parametrize("baud, raised", [(9600, "b25=200"), (115200, "b26=200")])
def test_a_raised_inter_frame_time_is_kept_on_a_busy_bus(rig, baud, raised):
    sim, gateway = rig.plant("1:5.20", f"2:5.24,{raised}", sim=["--baud", baud], paced=True,
                             line=f"baud = {baud}", device="poll_ms = 0")
    before = sim.counts()
    wait_for(lambda: sim.count(73) > before["F73"] + 40)
    assert sim.counts()["gap_violations"] == before["gap_violations"]
    assert gateway.state(2) == ONLINE


def test_a_command_raises_the_inter_frame_time_and_goes_on_with_it(rig):
    sim = rig.sim("1:5.21", paced=True)
    command("set", *sim.device(1), "GAP_9600=150", "-y")
    violations = sim.counts()["gap_violations"]
    assert report("read", *sim.device(1))["configuration"]["GAP_9600"] == 150
    assert violations == 0 and sim.show(1)["b25"] == 150


def test_a_lex_has_zero_points_of_its_own_and_resets_its_extremes(rig):
    sim = rig.sim("1:lex,P1=2,CH6=0.5,CH7=4", "2:5.20")
    assert report("zero", *sim.device(1), "--min-max", "-y")["after"]["value"] == 2
    command("set", *sim.device(1), "k52=0.25", "k53=-1", "-y")
    found = channels_of(report("read", *sim.device(1)))
    assert (found["P1"], found["CH6"]) == ((2.25, "bar"), (2, "bar"))
    assert "only a LEX" in command("zero", *sim.device(2), "--min-max", "-y", status=1).stderr


FORBIDDEN = [
    ("5.20-3.50", "lp_filter=4", 0x0208, [0x43], "5.50"),
    ("5.20-3.50", "adaptive_filter=off", 0x020A, [0x14], "5.50"),
    ("5.20-3.50", "DAC=2", 0x020B, [2], "bit 4"),
    ("5.20", "DAC=18", 0x020B, [18], "does not let it be written"),
    ("5.20", "CFG_CH0=13", 0x0206, [13], "factory"),
    ("5.24", "CFG_CH0=9", 0x0206, [9], "no such mode"),
    ("5.20-10.40", "CH0_gain=2", 0x038E, words_of(2), "must stay"),
    ("5.20-10.40,b0=6", "CFG_CH0=14", 0x0206, [14], "without P2"),
    ("5.20,b2=3,k53=0.5", "k53=0", 0x036A, words_of(0), "above 0"),
    ("5.21", "oversampling=512", 0x020A, [0x05], "only a 5.20"),
    ("5.24", "CNT_TCOMP=4", 0x0208, [4], "only a 5.20"),
]


@pytest.mark.parametrize("model, assignment, address, words, reason", FORBIDDEN)
def test_what_the_firmware_forbids_is_not_sent(rig, model, assignment, address, words, reason):
    sim, gateway = rig.plant(f"1:{model}", device="writes = on")
    done = command("set", "-c", gateway.path, "main1", "P1_offset=1", assignment, "-y", status=1)
    assert reason in done.stderr
    assert gateway.wire.write(1, address, words) in (2, 3)
    assert sim.changes() == 0


@pytest.mark.parametrize("assignments", ["k53=0 CFG_CH0=3", "CFG_CH0=6 k53=-1"])
def test_a_root_is_not_set_together_with_a_threshold_that_forbids_it(rig, assignments):
    sim = rig.sim("1:5.20,k53=0.5")
    assert "above 0" in command("set", *sim.device(1), *assignments.split(), "-y", status=1).stderr
    assert sim.changes() == 0


@pytest.mark.parametrize("model, assignment, name, value", [
    ("5.20", "CFG_CH0=15", "b2", 15), ("5.20-3.50", "DAC=1", "b9", 1), ("5.24", "DAC=1", "b9", 1),
    ("5.20-10.40,k71=2", "CH0_gain=1", "k71", 1), ("5.21", "stop_bits=2", "b10", 0x40)])
def test_what_the_firmware_allows_is_written(rig, model, assignment, name, value):
    sim = rig.sim(f"1:{model}")
    command("set", *sim.device(1), assignment, "-y")
    assert sim.show(1)[name] == value
