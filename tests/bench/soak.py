"""Real threads and sockets under faults and load, on loopback, checked against the devices' truth.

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

from ledger import FOREIGN_REGISTER, Ledger
from rig import GOOD, NOT_READ, ONLINE, STALE, Rig, Wire, adu, bus, floats_of, read_pdu, wait_for

MODELS = ["5.20", "5.20-5.50", "5.20-10.40", "5.21", "5.24", "5.1", "dcx", "unknown"]
CHANNELS = [1, 2, 4]
COEFFICIENTS = range(68, 70)
MAX_AGE = 2.0
STAMP_STEP, STAMP_STEPS = 0.01, 65536
# A value is stamped when it is asked for, and its age counts from the reply, which may take this.
LONGEST_REPLY = 0.6
# On each bus: KELLER devices, another maker's, and one that reloads add and remove.
KELLERS, FOREIGN, SPARE = [range(1, 9), range(9, 17)], [17, 18], [19, 20]
# Each client's function, and the units that it reads.
ROLES = [(4, range(1, 17))] * 2 + [(3, [*KELLERS[n], FOREIGN[n]]) for n in (0, 0, 1, 1)]
BACKGROUND_FAULTS = "late=1,corrupt=1,cut=0.5,drop=0.5,pieces=2"
NO_FAULTS = "late=0,corrupt=0,cut=0,drop=0,pieces=0"
# Beyond any stamp, so that none of these can pass for the right device's.
OTHER_VALUES = "serial=999,b0=6,k68=-1,k69=-1,k81=9999,k83=9999,P1=999,P2=999,TOB1=-1"


def model_at(address):
    return MODELS[(address - 1) % len(MODELS)]


def description(address):
    if address in FOREIGN:
        return f"{address}:modbus,{BACKGROUND_FAULTS},late_max=700"
    coefficients = ",".join(f"k{n}={1000 * address + n}" for n in COEFFICIENTS)
    return (f"{address}:{model_at(address)},stamp=on,b0=6,b1=16,serial={address},{coefficients},"
            f"noise={address % 2},{BACKGROUND_FAULTS}")


def now():
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def fault_in_value(value, unit, channel, asked_at):
    """Every channel that is read is active and healthy."""
    if not math.isfinite(value):
        return f"unit {unit}, channel {channel}: {value}"
    if int(value) != unit % 16 * 16 + channel:
        return f"unit {unit}, channel {channel}: got the value of another: {value}"
    age = (asked_at / STAMP_STEP - value % 1 * STAMP_STEPS + 1000) % STAMP_STEPS - 1000
    if age * STAMP_STEP > MAX_AGE + LONGEST_REPLY:
        return f"unit {unit}, channel {channel}: {age * STAMP_STEP:.2f} s old"
    return None


def complain(counts, faults):
    for fault in filter(None, faults):
        counts["wrong"] += 1
        print("WRONG:", fault, flush=True)


# Each of these returns whether it was served, and what is wrong with that, if anything.
def read_channel(wire, chance, function, unit):
    channel, asked_at = chance.choice(CHANNELS), now()
    words = wire.read(unit, 2 * channel, 2, function)
    if isinstance(words, int):
        return False, None
    return True, fault_in_value(floats_of(words)[0], unit, channel, asked_at)


def read_with_quality(wire, chance, function, unit):
    channel, asked_at = chance.choice(CHANNELS), now()
    words = wire.read(unit, 0x1000, 0x30, function)
    if isinstance(words, int):
        return False, f"unit {unit}: exception {words} from the block that always answers"
    value, quality = floats_of(words[:0x20])[channel], words[0x20 + channel]
    if quality == GOOD:
        return True, fault_in_value(value, unit, channel, asked_at)
    is_refusal = quality in (NOT_READ, STALE) and math.isnan(value)
    return False, not is_refusal and f"unit {unit}, channel {channel}: {value}, quality {quality}"


def read_coefficients(wire, chance, _, unit):
    function, block = chance.choice([(4, 0x1200), (3, 0x0300)])
    words = wire.read(unit, block + 2 * COEFFICIENTS[0], 2 * len(COEFFICIENTS), function)
    if isinstance(words, int):
        return False, None
    is_right = floats_of(words) == [1000 * unit + n for n in COEFFICIENTS]
    return True, not is_right and f"unit {unit}: coefficients {floats_of(words)}"


def read_foreign(wire, chance, function, unit):
    first = chance.randrange(FOREIGN_REGISTER - 1)
    words = wire.read(unit, first, 2, function)
    if isinstance(words, int):
        return False, None
    return True, words != [1000 + first, 1001 + first] and f"unit {unit}, register {first}: {words}"


def read_and_check(wire, chance, function, units, counts):
    unit = chance.choice(units)
    read = (read_foreign if unit in FOREIGN else read_channel if chance.random() < 0.8
            else read_coefficients if function == 3 else read_with_quality)
    is_served, fault = read(wire, chance, function, unit)
    kind = "forwarded" if unit in FOREIGN else f"FC{function}"
    counts[f"{kind} {'values' if is_served else 'refusals'}"] += 1
    complain(counts, [fault])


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
        self.ports = [["--link", rig.directory / "adapter", "--echo"],
                      ["--listen", f"127.0.0.1:{rig.free_port()}"]]
        self.sims, self.ledgers, self.counts = [None, None], {}, collections.Counter()
        self.retries, self.has_spare = [2, 2], [False, False]
        self.poll_ms = collections.defaultdict(lambda: 50)
        self.plug(0), self.plug(1)
        self.gateway = rig.gateway(self.sections(), http=True)
        self.await_health()

    def sections(self):
        def device(address):
            return address, "writes = on\n" + (
                "protocol = modbus" if address in FOREIGN else
                f"serial = {address}\npoll_ms = {self.poll_ms[address]}\n"
                f"temperature_poll_ms = 200\nmax_age_ms = {MAX_AGE * 1000:.0f}")
        return "".join(
            bus(sim.port, *map(device, [*KELLERS[n], FOREIGN[n]] + [SPARE[n]] * self.has_spare[n]),
                name=f"b{n}-", settings=f"baud = 115200\nretries = {self.retries[n]}")
            for n, sim in enumerate(self.sims))

    def await_health(self):
        self.gateway.await_state(ONLINE, *range(1, 17))
        wait_for(lambda: all(self.gateway.read(each, 0, 1, 3) == [1000] for each in FOREIGN))

    def plug(self, n):
        addresses = [*KELLERS[n], FOREIGN[n]]
        self.sims[n] = self.rig.sim(*self.ports[n], "--baud", 115200, "--seed",
                                    self.chance.randrange(1, 10**6),
                                    *map(description, [*addresses, SPARE[n]]), paced=True)
        self.ledgers |= {each: Ledger(self.sims[n], each, each in FOREIGN) for each in addresses}

    def close_ledgers(self, *addresses):
        for address in addresses:
            if address in self.ledgers:
                complain(self.counts, self.ledgers.pop(address).audit())

    def replace(self, sim, address, stranger=None):
        """The newcomer starts up afresh."""
        self.close_ledgers(address)
        sim.tell(f"replace {stranger or description(address)}")
        self.ledgers[address] = Ledger(sim, address, is_stranger=bool(stranger))

    def reload(self):
        """With a change to a bus, to a device, or to which devices there are."""
        n, change = self.chance.randrange(2), self.chance.randrange(3)
        if change == 0:
            self.retries[n] = 5 - self.retries[n]
        elif change == 1:
            self.poll_ms[self.chance.choice(KELLERS[n])] ^= 1
        else:
            self.has_spare[n] = not self.has_spare[n]
        self.gateway.configure(self.sections(), f"http = 127.0.0.1:{self.gateway.http_port}")
        self.gateway.reload()

    def write(self, troubled, meanwhile):
        """Half of the writes go to the address that is in trouble."""
        is_aimed = troubled in self.ledgers and self.chance.random() < 0.5
        ledger = self.ledgers[troubled if is_aimed else self.chance.choice(list(self.ledgers))]
        function, request = ledger.request(self.chance)
        self.gateway.wire.send(request)
        meanwhile()
        reply = self.gateway.wire.reply()[1]
        exception = reply[1] if reply[0] & 0x80 else 0
        self.counts["refused" if exception else "confirmed"] += 1
        complain(self.counts, ledger.enter(function, exception) + ledger.audit()
                 + ledger.read_back(self.gateway))

    def misbehave(self):
        request = adu(1, read_pdu(3, 0x0300, 100))
        with socket.create_connection(("127.0.0.1", self.gateway.port)) as rude:
            rude.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER,
                            struct.pack("ii", self.chance.randrange(2), 0))
            rude.sendall(self.chance.choice([
                request[:9], request * 20, b"GET / HTTP/1.1\r\n\r\n", self.chance.randbytes(50),
                adu(1, read_pdu(4, 0x1000, 96)) * 2000, adu(1, read_pdu(3, 0, 0))]))

    def trouble(self):
        """Ends the last trouble and starts another. Returns its kind and its address."""
        while self.undo:
            self.undo.pop()()
        n = self.chance.randrange(2)
        kind = self.chance.choice(
            ["dead", "restart", "late", "babble", "swap", "clash", "unplug", "reload"])
        # Nothing tells one of another maker's devices from the next.
        is_foreign = kind in ("dead", "late") and self.chance.random() < 0.3
        address, sim = FOREIGN[n] if is_foreign else self.chance.choice(KELLERS[n]), self.sims[n]

        def for_a_while(start, end):
            sim.tell(start)
            self.undo.append(lambda: sim.tell(end))
        if kind == "dead":
            for_a_while(f"set {address} dead=on", f"set {address} dead=off")
        elif kind == "restart":
            sim.tell(f"restart {address}")
        elif kind == "late":
            for_a_while(f"set {address} late=30", f"set {address} late=1")
        elif kind == "babble":
            for_a_while("babble on", "babble off")
        elif kind == "swap":
            sim.tell(f"set {address} dead=on")
            time.sleep(0.5)
            self.replace(sim, address, f"{address}:5.20,{OTHER_VALUES}")
            self.undo.append(lambda: self.replace(sim, address))
        elif kind == "clash":
            # Both would take a write, and a twin that answers alone cannot be known for one.
            self.close_ledgers(address)
            sim.tell(f"set {address} {NO_FAULTS}")
            sim.tell(f"add {address}:{model_at(address)},{OTHER_VALUES},t1=9")
            self.undo.append(lambda: self.replace(sim, address))
        elif kind == "unplug":
            self.close_ledgers(*KELLERS[n], FOREIGN[n])
            sim.stop()
            self.undo.append(lambda: self.plug(n))
        return kind, address

    def settle(self):
        while self.undo:
            self.undo.pop()()
        self.await_health()
        for ledger in self.ledgers.values():
            complain(self.counts, ledger.audit() + ledger.read_back(self.gateway))
        wait_for(lambda: self.gateway.status()["client_count"] == len(ROLES) + 1)
        # The HTTP connection is let go of within a second.
        time.sleep(1.5)
        return self.gateway.memory_kb(), self.gateway.descriptors()

    def suffer(self, seconds, troubles):
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            kind, address = self.trouble()
            troubles[kind] += 1
            ends_at = time.monotonic() + 1.5
            while time.monotonic() < ends_at:
                self.write(address, self.reload if kind == "reload" else self.misbehave)
                time.sleep(0.1)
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
    # The first reload takes memory for its thread.
    plant.reload()
    warm = plant.suffer(options.seconds / 4, troubles)
    last = plant.suffer(options.seconds * 3 / 4, troubles)
    stop.set()
    counts = sum((results.get(timeout=30) for _ in clients), collections.Counter())

    wrong = counts.pop("wrong", 0) + plant.counts["wrong"]
    buses = plant.gateway.status()["buses"]
    print(f"Reads checked: {sum(counts.values()):,} ("
          + ", ".join(f"{count:,} {kind}" for kind, count in sorted(counts.items())) + ")")
    print(f"Writes checked: {plant.counts['confirmed']} confirmed, "
          f"{plant.counts['refused']} refused or in doubt")
    print("Troubles:", ", ".join(f"{count} {kind}" for kind, count in sorted(troubles.items())))
    print("On the buses:", ", ".join(f"{sum(each[key] for each in buses):,} {key}" for key in (
        "good_exchanges", "timeouts", "crc_errors", "late_replies")))
    print(f"Memory: {warm[0]} kB after a quarter of the run, {last[0]} kB at its end")
    print(f"Descriptors: {warm[1]}, then {last[1]}")
    print(f"Wrong or stale values, and wrong writes: {wrong}")
    served = (counts["FC3 values"] > 0 and counts["forwarded values"] > 0
              and counts["FC4 values"] > counts["FC4 refusals"] and plant.counts["confirmed"] > 0)
    return wrong == 0 and served and last[0] - warm[0] < 256 and last[1] <= warm[1]


def main():
    parser = argparse.ArgumentParser(prog="./dev soak", description=__doc__)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory, Rig(directory) as rig:
        return 0 if soak(rig, options) else 1


if __name__ == "__main__":
    sys.exit(main())
