"""Neither the log's reader nor the configuration file can hold the gateway up."""
import errno
import os
import pty
import re
import select
import signal
import socket
import subprocess
import termios
from datetime import datetime

import pytest

from rig import ONLINE, PATIENCE, PROGRAM, Gateway, Wire, adu, bus, read_pdu, wait_for, words_of

# Their lines come to twice what the log can hold.
FLOOD = 20000
NO_SUCH_UNIT = 99
REFUSAL = re.compile(rf"unit {NO_SUCH_UNIT}, .* at 0x(\w+): exception 0A$", re.MULTILINE)
DROPPED = re.compile(r"warning: (\d+) log lines were dropped: their reader fell behind$",
                     re.MULTILINE)
WHOLE_LINE = re.compile(r"[-\d]{10} [:.\d]{12} (error|warning|info|debug): (?!.*\d:\d\d\.\d{3} ).+")


def terminal():
    """Shows as writable while it has any room, and then blocks on a line that needs more."""
    return pty.openpty()


def paused_terminal():
    """As after Ctrl-S."""
    ours, theirs = terminal()
    termios.tcflow(theirs, termios.TCOOFF)
    return ours, theirs


def non_blocking_pipe():
    return os.pipe2(os.O_NONBLOCK)


def socket_pair():
    return tuple(end.detach() for end in socket.socketpair())


class Reader:
    """The far end of the gateway's stderr, which is read only on demand."""

    def __init__(self, rig, kind):
        self.ours, self.theirs = kind()
        rig.callback(os.close, self.ours)
        rig.callback(os.close, self.theirs)
        self.text = ""

    def read_until(self, condition):
        while not condition(self.text):
            assert select.select([self.ours], [], [], PATIENCE)[0], self.text[-1000:]
            while select.select([self.ours], [], [], 0)[0]:
                self.text += os.read(self.ours, 1 << 16).decode().replace("\r", "")


def start_logging_to(rig, reader, sections, settings="log_level = debug"):
    gateway = Gateway(rig.new_directory(), rig.free_port(), None)
    gateway.configure(sections, settings)
    gateway.log_path.touch()
    gateway.process = subprocess.Popen([PROGRAM, "run", "-c", gateway.path], stderr=reader.theirs,
                                       stdin=subprocess.DEVNULL)
    rig.callback(gateway.stop)
    gateway.wire = gateway.connect()
    return gateway


def provoke_lines(gateway, numbers):
    """One debug line for each, which has the number as its register."""
    for first in range(0, len(numbers), 100):
        batch = numbers[first:first + 100]
        gateway.wire.send(b"".join(adu(NO_SUCH_UNIT, read_pdu(4, each, 1)) for each in batch))
        assert [gateway.wire.reply()[1] for _ in batch] == [b"\x84\x0A"] * len(batch)


def numbers_in(text):
    return [int(each, 16) for each in REFUSAL.findall(text)]


def bus_without_adapter(rig):
    return bus(rig.directory / "none", 1)


@pytest.mark.parametrize("kind", [terminal, paused_terminal, os.pipe, socket_pair])
def test_a_log_that_nobody_reads_stops_neither_polling_nor_modbus_nor_sigterm(rig, kind):
    sim, reader = rig.sim("1:5.20,P1=1.5"), Reader(rig, kind)
    gateway = start_logging_to(rig, reader, bus(sim.port, (1, "poll_ms = 10")))
    provoke_lines(gateway, range(FLOOD))
    sim.tell("set 1 P1=2.5")
    wait_for(lambda: gateway.value(1) == 2.5)
    assert gateway.value(1, function=3) == 2.5
    assert os.get_blocking(reader.theirs)
    gateway.stop()


@pytest.mark.parametrize("kind", [terminal, os.pipe, non_blocking_pipe, socket_pair])
def test_a_reader_that_comes_back_gets_whole_lines_in_order_and_the_count_of_the_rest(rig, kind):
    reader = Reader(rig, kind)
    gateway = start_logging_to(rig, reader, bus_without_adapter(rig))
    reader.read_until(lambda text: "connected" in text and "does not exist" in text)
    provoke_lines(gateway, range(FLOOD))
    came_back_at = datetime.now()
    reader.read_until(DROPPED.search)
    provoke_lines(gateway, [FLOOD])
    reader.read_until(lambda text: FLOOD in numbers_in(text[-1000:]) and text.endswith("\n"))

    before, dropped, after = DROPPED.split(reader.text)
    assert numbers_in(before) == list(range(FLOOD - int(dropped)))
    assert numbers_in(after) == [FLOOD]
    assert all(map(WHOLE_LINE.fullmatch, reader.text.splitlines()))
    assert datetime.fromisoformat(before.splitlines()[-2][:23]) <= came_back_at


def test_a_burst_of_lines_waits_for_its_reader(rig):
    reader = Reader(rig, os.pipe)
    gateway = start_logging_to(rig, reader, bus_without_adapter(rig))
    provoke_lines(gateway, range(8192))
    reader.read_until(lambda text: 8191 in numbers_in(text[-1000:]))
    assert numbers_in(reader.text) == list(range(8192))


def test_lines_that_are_waiting_at_sigterm_are_still_written(rig):
    reader = Reader(rig, os.pipe)
    gateway = start_logging_to(rig, reader, bus_without_adapter(rig))
    provoke_lines(gateway, range(2000))
    gateway.process.terminate()
    reader.read_until(lambda text: "stopping" in text)
    assert numbers_in(reader.text) == list(range(2000))
    assert gateway.process.wait(PATIENCE) == 0


def test_a_log_whose_reader_has_gone_for_good_stops_nothing(rig):
    reader = Reader(rig, socket_pair)
    with socket.socket(fileno=os.dup(reader.ours)) as ours:
        ours.shutdown(socket.SHUT_RDWR)
    gateway = start_logging_to(rig, reader, bus_without_adapter(rig))
    provoke_lines(gateway, range(FLOOD))
    gateway.stop()


class HangingFile:
    """Puts a FIFO in place of the configuration, so that reading it lasts until we say."""

    def __init__(self, rig, gateway):
        self.rig, self.path, self.text = rig, gateway.path, gateway.path.read_text()
        self.renew()

    def renew(self):
        self.path.unlink()
        os.mkfifo(self.path)

    def await_reader(self):
        """Returns the end to write to. The reading is over when that is closed."""
        def attempt():
            try:
                return os.fdopen(os.open(self.path, os.O_WRONLY | os.O_NONBLOCK), "w")
            except OSError as error:
                assert error.errno == errno.ENXIO
                return None
        writer = self.rig.enter_context(wait_for(attempt))
        self.renew()
        return writer


@pytest.fixture
def systemd(rig):
    listener = rig.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    listener.bind("")
    listener.settimeout(PATIENCE)
    return listener, os.environ | {"NOTIFY_SOCKET": "@" + listener.getsockname()[1:].decode()}


def hang_up(gateway):
    """Returns once the event loop has had the signal."""
    gateway.process.send_signal(signal.SIGHUP)
    for _ in range(3):
        gateway.state(1)


def test_modbus_is_served_while_the_file_is_being_read(rig):
    sim, gateway = rig.plant("1:5.20,P1=1.5", device="poll_ms = 10")
    file = HangingFile(rig, gateway)
    gateway.process.send_signal(signal.SIGHUP)
    with file.await_reader() as writer:
        sim.tell("set 1 P1=2.5")
        wait_for(lambda: gateway.value(1) == 2.5)
        assert gateway.value(1, function=3) == 2.5 and "reloaded" not in gateway.log
        writer.write(file.text + "unit_id = 7\n")
    gateway.await_log(f"info: reloaded {gateway.path}")
    wait_for(lambda: gateway.value(7) == 2.5)
    assert gateway.value(1) == 0x0A


def test_signals_during_a_reload_cause_one_more_after_it(rig, systemd):
    listener, environment = systemd
    _, gateway = rig.plant("1:5.20,P1=1.5", env=environment)
    file = HangingFile(rig, gateway)
    gateway.process.send_signal(signal.SIGHUP)
    with file.await_reader() as writer:
        hang_up(gateway), hang_up(gateway)
        writer.write(file.text + "bogus = 1\n")
    with file.await_reader() as writer:
        assert "unknown key 'bogus'" in gateway.log and "not reloaded" in gateway.log
        assert gateway.value(1) == 1.5
        writer.write(file.text + "unit_id = 7\n")
    wait_for(lambda: gateway.value(7) == 1.5)
    gateway.await_log("info: reloaded")
    gateway.stop()
    assert [listener.recv(99) for _ in range(6)] == [
        b"READY=1", *[b"RELOADING=1", b"READY=1"] * 2, b"STOPPING=1"]


@pytest.mark.parametrize("hangs_in", ["open", "read"])
def test_sigterm_does_not_wait_for_the_file(rig, systemd, hangs_in):
    listener, environment = systemd
    gateway = rig.gateway(bus_without_adapter(rig), env=environment)
    file = HangingFile(rig, gateway)
    gateway.process.send_signal(signal.SIGHUP)
    assert [listener.recv(99) for _ in range(2)] == [b"READY=1", b"RELOADING=1"]
    if hangs_in == "read":
        file.await_reader()
    gateway.stop()
    assert listener.recv(99) == b"STOPPING=1"
    assert "stopping" in gateway.log and "reloaded" not in gateway.log


def test_a_reload_is_reported_once_every_port_has_moved(rig):
    sim, addresses = rig.sim("1-200:5.20"), range(1, 201)
    old, new = ([rig.free_port() for _ in addresses] for _ in range(2))

    def site(host, ports):
        return bus(sim.port, *((each, f"listen = {host}:{ports[each - 1]}") for each in addresses))
    gateway = rig.gateway(site("127.0.0.1", old))
    gateway.configure(site("127.0.0.1", new))
    gateway.reload()
    for address in addresses:
        with pytest.raises(ConnectionRefusedError):
            Wire(old[address - 1])
        Wire(new[address - 1]).close()

    # Another spelling is another listener, which needs the port that the first must give up.
    gateway.configure(site("localhost", new))
    gateway.reload()
    gateway.await_log("listening for Modbus TCP on localhost:", len(addresses))
    assert "cannot listen" not in gateway.log


def test_modbus_and_http_can_swap_their_ports(rig):
    sim, gateway = rig.plant("1:5.20,P1=1.5", http=True)
    gateway.port, gateway.http_port = gateway.http_port, gateway.port
    gateway.configure(bus(sim.port, 1), f"http = 127.0.0.1:{gateway.http_port}")
    gateway.reload()
    with Wire(gateway.port) as wire:
        wait_for(lambda: wire.read(1, 2) == words_of(1.5))
    assert gateway.get("/healthz").strip() == "ok" and "cannot listen" not in gateway.log


@pytest.mark.parametrize("change, address, words", [
    ("invalid_value = -1", 0, words_of(-1)),
    ("word_order = CDAB", 2, words_of(1.5)[::-1]),
    ("pressure_unit = mbar", 0x1002, words_of(1500)),
    ("serial = 8", 0x1050, [3]),
])
def test_a_reload_notices_a_change_of_one_key(rig, change, address, words):
    sim, gateway = rig.plant("1:5.20,P1=1.5,serial=7")
    assert gateway.state(1) == ONLINE and gateway.read(1, address, len(words)) != words
    gateway.configure(bus(sim.port, (1, change)))
    gateway.reload()
    wait_for(lambda: gateway.read(1, address, len(words)) == words)
