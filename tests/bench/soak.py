"""Every fault at once, under load, on loopback. Each value served is checked against the truth.

The simulator stamps each value with its address, its channel and the time of the request, so a
value that is served for the wrong register, or too late, gives itself away.
"""
import argparse
import collections
import math
import multiprocessing
import random
import socket
import struct
import sys
import tempfile
import time

from rig import ONLINE, Rig, Wire, adu, bus, floats_of, read_pdu, wait_for

MODELS = ["5.20", "5.20-5.50", "5.20-10.40", "5.21", "5.24", "5.1", "dcx", "unknown"]
CHANNELS = [1, 2, 4]
COEFFICIENTS = range(68, 70)
MAX_AGE = 2.0
STAMP_STEP, STAMP_STEPS = 0.01, 65536
# A value is stamped when it is asked for, and its age counts from the reply, which may take this.
LONGEST_REPLY = 0.6
# Each client's function, and the units that it reads.
ROLES = [(4, range(1, 17))] * 2 + [(3, range(1, 9))] * 2 + [(3, range(9, 17))] * 2
BACKGROUND_FAULTS = "late=1,corrupt=1,cut=0.5,drop=0.5,pieces=2"


def description(address, serial=None):
    coefficients = ",".join(f"k{n}={1000 * address + n}" for n in COEFFICIENTS)
    model = MODELS[(address - 1) % len(MODELS)]
    return (f"{address}:{model},stamp=on,b0=6,b1=16,serial={serial or address},{coefficients},"
            f"noise={address % 2},{BACKGROUND_FAULTS}")


def now():
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def fault_in_value(value, unit, channel, asked_at):
    if not math.isfinite(value):
        return None
    if int(value) != unit % 16 * 16 + channel:
        return f"unit {unit}, channel {channel}: got the value of another: {value}"
    age = (asked_at / STAMP_STEP - value % 1 * STAMP_STEPS + 1000) % STAMP_STEPS - 1000
    if age * STAMP_STEP > MAX_AGE + LONGEST_REPLY:
        return f"unit {unit}, channel {channel}: {age * STAMP_STEP:.2f} s old"
    return None


def read_and_check(wire, chance, function, units, counts):
    unit, asked_at = chance.choice(units), now()
    if function == 3 and chance.random() < 0.2:
        words = wire.read(unit, 0x1200 + 2 * COEFFICIENTS[0], 2 * len(COEFFICIENTS), 4)
        wanted = [1000 * unit + n for n in COEFFICIENTS]
        faults = [] if isinstance(words, int) or floats_of(words) == wanted else [
            f"unit {unit}: coefficients {floats_of(words)}"]
    else:
        channel = chance.choice(CHANNELS)
        words = wire.read(unit, 2 * channel + 0x1000 * (function == 4 and chance.random() < 0.2), 2,
                          function)
        faults = [] if isinstance(words, int) else [
            fault_in_value(floats_of(words)[0], unit, channel, asked_at)]
    has_value = not isinstance(words, int) and all(map(math.isfinite, floats_of(words)))
    counts[f"FC{function} " + ("values" if has_value else "refusals")] += 1
    for fault in filter(None, faults):
        counts["wrong"] += 1
        print("WRONG:", fault, flush=True)


def client(port, function, units, seed, stop, results):
    chance, counts = random.Random(seed), collections.Counter()
    with Wire(port) as wire:
        while not stop.is_set():
            for _ in range(200 if function == 4 else 2):
                read_and_check(wire, chance, function, units, counts)
            time.sleep(0.002)
    results.put(counts)


class Plant:
    """Two buses, one behind a pty that can be unplugged and one behind TCP, and their troubles."""

    def __init__(self, rig, seed):
        self.rig, self.chance, self.undo = rig, random.Random(seed), []
        self.addresses = [range(1, 9), range(9, 17)]
        self.ports = [["--link", rig.directory / "adapter", "--echo"],
                      ["--listen", f"127.0.0.1:{rig.free_port()}"]]
        self.sims = [None, None]
        self.plug(0), self.plug(1)
        settings = f"poll_ms = 50\ntemperature_poll_ms = 200\nmax_age_ms = {MAX_AGE * 1000:.0f}\n"
        self.gateway = rig.gateway("".join(
            bus(sim.port, *((each, f"{settings}serial = {each}") for each in addresses),
                name=f"b{n}-", settings="baud = 115200")
            for n, (sim, addresses) in enumerate(zip(self.sims, self.addresses))), http=True)
        self.gateway.await_state(ONLINE, *range(1, 17))

    def plug(self, n):
        self.sims[n] = self.rig.sim(*self.ports[n], "--baud", 115200, "--seed",
                                    self.chance.randrange(1, 10**6),
                                    *map(description, self.addresses[n]), paced=True)

    def misbehave(self):
        request = adu(1, read_pdu(3, 0x0300, 100))
        with socket.create_connection(("127.0.0.1", self.gateway.port)) as rude:
            rude.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER,
                            struct.pack("ii", self.chance.randrange(2), 0))
            rude.sendall(self.chance.choice([
                request[:9], request * 20, b"GET / HTTP/1.1\r\n\r\n", self.chance.randbytes(50),
                adu(1, read_pdu(4, 0x1000, 96)) * 2000, adu(1, read_pdu(3, 0, 0))]))

    def trouble(self):
        """Ends the last trouble and starts another."""
        while self.undo:
            self.undo.pop()()
        n = self.chance.randrange(2)
        address, sim = self.chance.choice(self.addresses[n]), self.sims[n]
        # A stranger's values are beyond any stamp, so none can pass for the right device's.
        stranger = f"{address}:5.20,serial=999,b0=6,k81=9999,k83=9999,P1=999,P2=999,TOB1=-1"
        kind, start, end = self.chance.choice([
            ("dead", f"set {address} dead=on", f"set {address} dead=off"),
            ("restart", f"restart {address}", None),
            ("late", f"set {address} late=30", f"set {address} late=1"),
            ("babble", "babble on", "babble off"),
            ("swap", f"set {address} dead=on", f"replace {description(address)}"),
            ("clash", f"add {description(address, 777)},t1=9", f"replace {description(address)}"),
            ("unplug", None, None), ("reload", None, None)])
        if start:
            sim.tell(start)
        if kind == "swap":
            time.sleep(0.5)
            sim.tell(f"replace {stranger}")
        if end:
            self.undo.append(lambda: sim.tell(end))
        if kind == "unplug":
            sim.stop()
            self.undo.append(lambda: self.plug(n))
        if kind == "reload":
            self.gateway.reload()
        return kind

    def settle(self):
        while self.undo:
            self.undo.pop()()
        self.gateway.await_state(ONLINE, *range(1, 17))
        wait_for(lambda: self.gateway.status()["client_count"] == len(ROLES) + 1)
        # The HTTP connection is let go of within a second.
        time.sleep(1.5)
        return self.gateway.memory_kb(), self.gateway.descriptors()

    def suffer(self, seconds, troubles):
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            troubles[self.trouble()] += 1
            for _ in range(5):
                self.misbehave()
                time.sleep(0.3)
            self.gateway.get("/api/status"), self.gateway.get("/metrics")
        return self.settle()


def soak(rig, options):
    plant, troubles = Plant(rig, options.seed), collections.Counter()
    stop, results = multiprocessing.Event(), multiprocessing.Queue()
    clients = [multiprocessing.Process(target=client, daemon=True,
                                       args=(plant.gateway.port, *role, seed, stop, results))
               for seed, role in enumerate(ROLES)]
    for each in clients:
        each.start()
    warm = plant.suffer(options.seconds / 4, troubles)
    last = plant.suffer(options.seconds * 3 / 4, troubles)
    stop.set()
    counts = sum((results.get(timeout=30) for _ in clients), collections.Counter())

    wrong = counts.pop("wrong", 0)
    buses = plant.gateway.status()["buses"]
    print(f"Reads checked: {sum(counts.values()):,} ("
          + ", ".join(f"{count:,} {kind}" for kind, count in sorted(counts.items())) + ")")
    print("Troubles:", ", ".join(f"{count} {kind}" for kind, count in sorted(troubles.items())))
    print("On the buses:", ", ".join(f"{sum(each[key] for each in buses):,} {key}" for key in (
        "good_exchanges", "timeouts", "crc_errors", "late_replies")))
    print(f"Memory: {warm[0]} kB after a quarter of the run, {last[0]} kB at its end")
    print(f"Descriptors: {warm[1]}, then {last[1]}")
    print(f"Wrong or stale values: {wrong}")
    served = counts["FC3 values"] > 0 and counts["FC4 values"] > counts["FC4 refusals"]
    return wrong == 0 and served and last[0] - warm[0] < 256 and last[1] <= warm[1]


def main():
    parser = argparse.ArgumentParser(prog="./dev soak", description=__doc__)
    parser.add_argument("--seconds", type=int, default=180)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory, Rig(directory) as rig:
        return 0 if soak(rig, options) else 1


if __name__ == "__main__":
    sys.exit(main())
