"""Serial servers behind `tcp://` as they really behave: Debian's ser2net, and worse."""
import collections
import os
import select
import socket
import struct
import subprocess
import threading
import time

import pytest

from rig import OFFLINE, ONLINE, bus, command, floats_of, report, wait_for

# Its bytes on the wire are 3F FF FF FF.
ALL_ONES = floats_of([0x3FFF, 0xFFFF])[0]


class Ser2net:
    def __init__(self, rig, sim, accepter="tcp", more=""):
        number = rig.free_port()
        self.address = "127.0.0.1", number
        self.port = f"tcp://127.0.0.1:{number}"
        path = rig.new_directory() / "ser2net.yaml"
        path.write_text(f"connection: &bus\n  accepter: {accepter},127.0.0.1,{number}\n"
                        f"  connector: serialdev,{sim.port},9600n81,local\n{more}")
        process = subprocess.Popen(["ser2net", "-n", "-u", "-c", path], stdin=subprocess.DEVNULL)
        rig.callback(process.wait)
        rig.callback(process.kill)
        listening = f"0100007F:{number:04X} 00000000:0000 0A"
        wait_for(lambda: listening in open("/proc/net/tcp").read())


class Server:
    """A serial server in front of a pty, with the habits that it is given."""

    def __init__(self, rig, sim, delay=0.0, idle_limit=None, swallows=False, doubles=False,
                 refusal=None, noise=b""):
        self.delay, self.idle_limit, self.swallows = delay, idle_limit, swallows
        self.doubles, self.refusal, self.noise = doubles, refusal, noise
        self.pty = os.open(sim.port, os.O_RDWR | os.O_NOCTTY)
        rig.callback(os.close, self.pty)
        self.listener = rig.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.port = "tcp://127.0.0.1:%d" % self.listener.getsockname()[1]
        self.client, self.accepted, self.active_at = None, 0, 0
        self.under_way = collections.deque()
        self.running = True
        thread = threading.Thread(target=self.run)
        thread.start()
        rig.callback(self.hang_up)
        rig.callback(thread.join)
        rig.callback(setattr, self, "running", False)

    def hang_up(self):
        if self.client:
            self.client.close()
        self.client = None

    def accept(self):
        self.hang_up()
        self.client = self.listener.accept()[0]
        self.accepted += 1
        if self.refusal is not None:
            self.client.sendall(self.refusal)
            self.hang_up()

    def hear(self, source):
        self.active_at = time.monotonic()
        if source is self.listener:
            self.accept()
        elif source == self.pty:
            data = self.noise + os.read(self.pty, 999)
            self.under_way.append((self.active_at + self.delay,
                                   data.replace(b"\xff", b"\xff\xff") if self.doubles else data))
        elif source is self.client:
            data = source.recv(999)
            if not data:
                self.hang_up()
            elif not self.swallows:
                os.write(self.pty, data.replace(b"\xff\xff", b"\xff") if self.doubles else data)

    def run(self):
        while self.running:
            try:
                sources = [self.listener, self.pty, *filter(None, [self.client])]
                for source in select.select(sources, [], [], 0.005)[0]:
                    self.hear(source)
                while self.client and self.under_way and self.under_way[0][0] <= time.monotonic():
                    self.client.sendall(self.under_way.popleft()[1])
            except OSError:
                self.hang_up()
            if self.idle_limit and time.monotonic() - self.active_at > self.idle_limit:
                self.hang_up()


def problems_in(log):
    return [line for line in log.splitlines() if " warning: " in line or " error: " in line]


@pytest.mark.parametrize("kind", ["ser2net", "hasty"])
def test_a_link_that_is_dropped_when_idle_costs_no_value_and_wakes_no_logger(rig, kind):
    sim = rig.sim("1:5.20,P1=1.5", "2:dcx,P1=2.5")
    server = (Ser2net(rig, sim, more="  timeout: 1\n") if kind == "ser2net"
              else Server(rig, sim, idle_limit=0.6))
    gateway = rig.gateway(bus(server.port, (1, "poll_ms = 3500"), (2, "poll_ms = 600000")))
    gateway.await_state(ONLINE, 1, 2)
    sim.await_silence(1)
    logged, polls, asked = len(gateway.log), sim.count(73, 1), sim.counts(2)

    def has_polled_thrice():
        assert (gateway.value(1), gateway.value(2)) == (1.5, 2.5)
        return sim.count(73, 1) >= polls + 6
    wait_for(has_polled_thrice)
    assert {**sim.counts(2), "bytes": 0} == {**asked, "bytes": 0}
    assert gateway.log[logged:] == ""


@pytest.mark.parametrize("refusal, cause", [
    (b"Port already in use\r\n", 'said "Port already in use" and closed the connection'),
    (b"", "closed the connection at once")])
def test_a_server_that_turns_us_away_is_logged_once(rig, refusal, cause):
    sim = rig.sim("1:5.20,P1=1.5")
    server = Server(rig, sim, refusal=refusal)
    gateway = rig.gateway(bus(server.port, 1))
    wait_for(lambda: server.accepted >= 5)
    assert (gateway.log.count("opened"), len(problems_in(gateway.log))) == (1, 1)
    assert cause in gateway.log
    server.refusal = None
    wait_for(lambda: gateway.value(1) == 1.5)
    gateway.await_log("opened", 2)


def test_ser2net_with_another_client_is_named_as_such(rig):
    sim = rig.sim("1:5.20,P1=1.5")
    server = Ser2net(rig, sim)
    with socket.create_connection(server.address):
        assert "in use" in command("read", "--port", server.port, "-a", 1, status=1).stderr
        gateway = rig.gateway(bus(server.port, 1))
        gateway.await_log('said "Port already in use"')
    wait_for(lambda: gateway.value(1) == 1.5)


def test_a_dead_device_behind_ser2net_is_not_blamed_on_the_port(rig):
    sim = rig.sim("1:5.20,P1=1.5,dead=on")
    gateway = rig.gateway(bus(Ser2net(rig, sim).port, 1), "log_level = debug")
    gateway.await_log("no reply (timeout)", 10)
    sim.tell("set 1 dead=off")
    wait_for(lambda: gateway.value(1) == 1.5)
    assert " error: " not in gateway.log


@pytest.mark.parametrize("delay", [0.3, 0.7])
def test_the_delay_of_a_link_is_learned(rig, delay):
    sim = rig.sim("1:5.20,P1=1.5", "9:modbus")
    server = Server(rig, sim, delay=delay)
    gateway = rig.gateway(bus(server.port, (1, "poll_ms = 3000"), (9, "protocol = modbus")),
                          "request_timeout_ms = 20000")
    wait_for(lambda: gateway.value(1) == 1.5, patience=60)
    wait_for(lambda: gateway.read(9, 10, 1, 3) == [1010])
    timeouts = gateway.counter(1, 0x105A)
    for address in range(3):
        assert (gateway.value(1, function=3), gateway.read(9, address, 1, 3)) == (
            1.5, [1000 + address])
    assert gateway.counter(1, 0x105A) == timeouts


def test_a_command_copes_with_a_slow_link(rig):
    server = Server(rig, rig.sim("1:5.20,P1=1.5,serial=7"), delay=0.3)
    assert report("read", "--port", server.port, "-a", 1)["serial"] == 7


def test_a_server_that_swallows_our_frames_is_suspected_of_gateway_mode(rig):
    server = Server(rig, rig.sim("1:5.20"), swallows=True)
    said = [command("read", "--port", server.port, "-a", 1, status=1).stderr,
            command("scan", "--port", server.port, "--addresses", 1, status=1).stderr]
    gateway = rig.gateway(bus(server.port, 1))
    gateway.await_state(OFFLINE, 1)
    for text in *said, gateway.log:
        assert "not in Modbus gateway" in text and "A and B" not in text


@pytest.mark.parametrize("kind", ["telnet,tcp", "telnet(rfc2217),tcp", "without a word"])
def test_telnet_mode_is_coped_with_and_named(rig, kind):
    sim = rig.sim(f"1:5.20,P1={ALL_ONES!r}", "255:modbus")
    server = Server(rig, sim, doubles=True) if kind == "without a word" else Ser2net(rig, sim, kind)
    gateway = rig.gateway(bus(server.port, 1, (255, "protocol = modbus\nunit_id = 9\nwrites = on")),
                          "request_timeout_ms = 20000")
    wait_for(lambda: gateway.value(1) == ALL_ONES)
    wait_for(lambda: gateway.read(9, 10, 1, 3) == [1010])
    words = list(struct.unpack(">4H", b"\xff\xff\r\x00\r\n\xff\xfb"))
    assert gateway.wire.write(9, 10, words) == 0
    assert gateway.read(9, 10, 4, 3) == words
    gateway.await_log("is in telnet mode")


@pytest.mark.parametrize("port", ["udp://10.0.0.1:4001", "rfc2217://moxa:4001", "SOCKET://a:1"])
def test_a_url_of_another_kind_is_refused_with_the_remedy(tmp_path, port):
    path = tmp_path / "g.conf"
    path.write_text(bus(port, 1))
    for arguments in ["check", "-c", path], ["run", "-c", path], ["run", "--port", port]:
        assert "is not supported; set the serial server to raw TCP (RTU over TCP)" in command(
            *arguments, status=2).stderr


def test_noise_before_a_reply_from_address_254_is_no_telnet_greeting(rig):
    sim = rig.sim("254:modbus")
    server = Server(rig, sim, noise=b"\xff")
    gateway = rig.gateway(bus(server.port, (254, "protocol = modbus")))
    wait_for(lambda: gateway.read(254, 10, 1, 3) == [1010])
    assert "telnet" not in gateway.log
