"""The port's mode and direction, as far as a pty shows them. tests/guest has the real drivers."""
import os
import select
import shutil
import signal
import subprocess
import tempfile
import termios
import threading
import tty

import pytest

from rig import ONLINE, PATIENCE, PROGRAM, bus, command, report, wait_for

ENABLED, RTS_ON_SEND, RTS_AFTER_SEND = 1, 2, 4
# The shortest request, of four bytes, at 9600 baud.
SHORTEST_REQUEST = 4 * 10 / 9600


def stty(port, settings):
    return subprocess.run(["stty", "-F", port, *settings.split()], check=True, text=True,
                          capture_output=True).stdout


def test_the_mode_is_the_same_whatever_was_there_before(rig):
    sim = rig.sim("1:5.20")
    command("read", *sim.device(1))
    ours = stty(sim.port, "-g")
    stty(sim.port, "sane 300 crtscts ixon ixoff istrip parmrk cstopb -clocal olcuc min 9 time 9")
    port = os.open(sim.port, os.O_RDWR | os.O_NOCTTY)
    rig.callback(os.close, port)
    termios.tcflow(port, termios.TCOOFF)
    command("read", *sim.device(1))
    assert stty(sim.port, "-g") == ours and "speed 9600 " in stty(sim.port, "-a")


@pytest.mark.parametrize("settings, name", [
    ("115200", "speed"), ("cstopb", "character format"), ("crtscts", "flow control"),
    ("ixon", "flow control"), ("icanon", "terminal settings"), ("min 99", "terminal settings")])
def test_a_mode_that_somebody_changes_is_logged_and_undone(rig, settings, name):
    sim, gateway = rig.plant("1:5.20,P1=1", device="poll_ms = 50")
    ours = stty(sim.port, "-g")
    subprocess.run(["stty", "-F", sim.port, *settings.split()])
    gateway.await_log(f"another program changed the {name} of {sim.port}")
    assert stty(sim.port, "-g") == ours
    sim.tell("set 1 P1=2")
    wait_for(lambda: gateway.value(1) == 2)
    assert gateway.log.count("opened") == 1


@pytest.mark.parametrize("direction, sending", [("rts", 1), ("rts-inverted", 0)])
def test_rts_is_held_for_each_request_even_if_rs485_mode_was_left_on(rig, shim, direction, sending):
    shim.rs485 = ENABLED | RTS_ON_SEND
    sim = rig.sim("1:5.20")
    command("read", *sim.device(1), "--direction", direction, env=shim.environment)
    levels, times = zip(*shim.switchings())
    requests = len(levels) // 2
    assert requests > 3 and levels == (1 - sending,) + (sending, 1 - sending) * requests
    assert all(end - start >= SHORTEST_REQUEST for start, end in zip(times[1::2], times[2::2]))
    assert shim.rs485 == ENABLED | RTS_ON_SEND


def test_a_transmitter_that_does_not_send_is_named_and_rts_is_released(rig, shim):
    (shim.directory / "stuck").touch()
    done = command("read", *rig.sim("1:5.20").device(1), "--direction", "rts", status=1,
                   env=shim.environment)
    assert "its transmitter does not send" in done.stderr and shim.switchings()[-1][0] == 0


def test_requests_that_stay_in_the_kernel_are_named_and_the_port_is_opened_again(rig, shim):
    sim, gateway = rig.plant("1:5.20,P1=1", device="poll_ms = 50", env=shim.environment)
    (shim.directory / "stuck").touch()
    gateway.await_log("its transmitter does not send")
    (shim.directory / "stuck").unlink()
    sim.tell("set 1 P1=2")
    wait_for(lambda: gateway.value(1) == 2)


@pytest.mark.parametrize("before, during", [
    (0, ENABLED | RTS_ON_SEND), (RTS_AFTER_SEND, ENABLED | RTS_AFTER_SEND),
    (ENABLED | RTS_AFTER_SEND, ENABLED | RTS_AFTER_SEND)])
def test_the_kernels_rs485_mode_keeps_its_polarity_and_is_restored(rig, shim, before, during):
    shim.rs485 = before
    _, gateway = rig.plant("1:5.20", line="direction = kernel", env=shim.environment)
    assert shim.rs485 == during
    gateway.stop()
    assert shim.rs485 == before


def test_rs485_mode_that_somebody_switches_off_is_switched_on_again(rig, shim):
    _, gateway = rig.plant("1:5.20", line="direction = kernel", env=shim.environment)
    shim.rs485 = 0
    gateway.await_log("changed the RS485 mode")
    assert shim.rs485 == ENABLED | RTS_ON_SEND


def start_watch(rig, shim, direction):
    watch = subprocess.Popen([PROGRAM, "read", "--port", rig.sim("1:5.20").port, "-a", "1",
                              "--watch", "--direction", direction], env=shim.environment,
                             stdout=subprocess.PIPE, cwd=rig.directory)
    rig.enter_context(watch)
    rig.callback(watch.kill)
    return watch


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGPIPE])
def test_a_command_that_is_interrupted_restores_the_rs485_mode(rig, shim, ending):
    watch = start_watch(rig, shim, "kernel")
    wait_for(lambda: shim.rs485 & ENABLED)
    if ending == signal.SIGPIPE:
        watch.stdout.close()
    else:
        watch.send_signal(ending)
    assert watch.wait(PATIENCE) == -ending and shim.rs485 == 0


@pytest.mark.parametrize("direction, sending", [("rts", 1), ("rts-inverted", 0)])
def test_a_command_that_is_interrupted_while_it_sends_releases_rts(rig, shim, direction, sending):
    (shim.directory / "stuck").touch()
    watch = start_watch(rig, shim, direction)
    wait_for(lambda: len(shim.switchings()) > 1, pause=0.002)
    watch.terminate()
    watch.wait(PATIENCE)
    assert shim.switchings()[-1][0] != sending


@pytest.mark.parametrize("direction", ["kernel", "rts"])
def test_a_pty_has_no_direction(rig, direction):
    done = command("read", *rig.sim("1:5.20").device(1), "--direction", direction, status=1)
    assert "no driver to turn round" in done.stderr


@pytest.mark.parametrize("port", ["/dev/tty", "/dev/ptmx"])
def test_the_users_own_terminal_is_no_port_and_keeps_its_mode(rig, port):
    ends = os.openpty()
    for fd in ends:
        rig.callback(os.close, fd)
    before = termios.tcgetattr(ends[1])
    done = subprocess.run(["setsid", "--ctty", "--wait", PROGRAM, "read", "--port", port, "-a1"],
                          stdin=ends[1], capture_output=True, text=True)
    assert "is not a serial port" in done.stderr and termios.tcgetattr(ends[1]) == before


def test_no_permission_on_a_port_that_is_closed_to_its_group_advises_no_group(rig):
    sim = rig.sim("1:5.20")
    os.chmod(sim.port, 0)
    with tempfile.TemporaryDirectory() as directory:
        os.chmod(directory, 0o755)
        done = subprocess.run([shutil.copy(PROGRAM, directory), "scan", "--port", sim.port],
                              capture_output=True, text=True,
                              user=65534 if os.geteuid() == 0 else None)
    assert done.returncode == 1 and "with mode 000" in done.stderr and "usermod" not in done.stderr


class Cable:
    """Joins two ptys, a byte at a time. An end in `echoing` also hears what it sends."""

    def __init__(self, rig, echoing):
        self.ends, ports = zip(os.openpty(), os.openpty())
        self.names = [os.ttyname(port) for port in ports]
        self.echoing = [self.ends[index] for index in echoing]
        for port in ports:
            tty.setraw(port)
        for fd in *self.ends, *ports:
            rig.callback(os.close, fd)
        ended = threading.Event()
        thread = threading.Thread(target=self.carry, args=[ended])
        thread.start()
        rig.callback(thread.join)
        rig.callback(ended.set)

    def carry(self, ended):
        while not ended.is_set():
            for source in select.select(self.ends, [], [], 0.05)[0]:
                byte = os.read(source, 1)
                for end in self.ends:
                    if end != source or end in self.echoing:
                        os.write(end, byte)


@pytest.mark.parametrize("echoing", [(), (0,), (0, 1)])
def test_the_simulator_plays_on_a_port_whether_or_not_its_adapter_echoes(rig, echoing):
    cable = Cable(rig, echoing)
    sim = rig.sim("--port", cable.names[0], "1:5.20,P1=1.5", paced=True)
    assert sim.port == cable.names[0]
    device = report("read", "--port", cable.names[1], "-a", 1, "--timeout-ms", 2000)
    assert device["channels"][0]["value"] == 1.5
    sim.await_silence()
    assert sim.count(48 | 128) == 0


def test_the_simulator_ends_when_its_port_goes(rig):
    other = rig.sim()
    sim = rig.sim("--port", other.port)
    other.stop()
    assert sim.process.wait(PATIENCE) == 1 and "the adapter has gone" in sim.log


@pytest.mark.parametrize("options, status, cause", [
    ("--port x --link y", 2, "does not go with --link"), ("--direction rts", 2, "needs --port"),
    ("--port tcp://127.0.0.1:1", 2, "use --listen"), ("--port x --direction up", 2, "rts-inverted"),
    ("--port /dev/null", 1, "not a serial port")])
def test_the_simulator_says_what_is_wrong_with_its_port(options, status, cause):
    assert cause in command("sim", *options.split(), status=status).stderr


def test_health_is_that_of_the_gateway_not_of_its_devices(rig):
    sim, gateway = rig.plant("1:5.20")
    sim.stop()
    wait_for(lambda: gateway.state(1) != ONLINE)
    assert report("health", "-c", gateway.path) == {"healthy": True}
    gateway.stop()
    assert "no gateway runs" in command("health", "-c", gateway.path, status=1).stderr


@pytest.mark.once
def test_a_gateway_that_does_not_answer_is_unhealthy(rig):
    gateway = rig.gateway(bus(rig.directory / "none", 1))
    command("health", "-c", gateway.path)
    gateway.process.send_signal(signal.SIGSTOP)
    assert "does not answer" in command("health", "-c", gateway.path, status=1).stderr
