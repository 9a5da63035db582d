"""Small RAW files in any revision, spelled out independently of the reader's own tables."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from pyomo_imbd.formats import psse
from pyomo_imbd.network import State
from pyomo_imbd.network.physics import flows

REVISIONS = range(29, 37)
ROP = (
    "0\n0\n0\n0\n0\n1, '1', 1.0, 7\n0\n7, 200, 10, 1.0, 2, 1, 4\n0\n0\n0\n0\n"
    "4, 'LINEAR 4', 4\n0, 100\n40, 500\n40, 500\n90, 2000\n0\nQ\n"
)


def joined(*fields):
    return ", ".join(str(field) for field in fields if field is not None)


class Raw:
    """Each method adds a record and returns the case. Buses 1 to 3 are there from the start."""

    def __init__(self, revision=33, flags="0, 0"):
        self.revision, self.flags = revision, flags
        self.sections = defaultdict(list)
        self.bus(1, 230.0, kind=3).bus(2, 115.0).bus(3, 13.8)

    def since(self, revision, *fields):
        return joined(*fields) if self.revision >= revision else None

    def ratings(self, first):
        return joined(first, 2 * first, 3 * first, self.since(34, *[777.0] * 9))

    def add(self, section, *lines):
        self.sections[section] += lines
        return self

    def bus(self, number, kv=115.0, kind=1, name=None, g=0.0, b=0.0):
        name = name or f"'BUS {number}'"
        if self.revision < 31:
            return self.add("bus", joined(number, name, kv, kind, g, b, 7, 8, 1.01, -2.0, 9))
        if g or b:
            self.add("fixed", joined(number, "'1'", 1, g, b))
        limits = self.since(33, 1.1, 0.9, 1.2, 0.8)
        return self.add("bus", joined(number, name, kv, kind, 7, 8, 9, 1.01, -2.0, limits))

    def load(self, bus, p=20.0, q=5.0, parts=(0, 0, 0, 0), name="1", on=1, embedded=(0, 0, 0)):
        tail = self.since(31, 1), self.since(33, 0), self.since(34, *embedded)
        return self.add("load", joined(bus, f"'{name}'", on, 7, 8, p, q, *parts, 9, *tail))

    def generator(self, bus, p=30.0, name="1", on=1, remote=0, wind=(0, 1.0)):
        node = self.since(35, 0)
        start = joined(bus, f"'{name}'", p, 4.0, 150.0, -140.0, 1.02, remote, node, 120.0)
        limits = joined(0, 1, 0, 0, 1, on, 100.0, 200.0, 10.0, node)
        tail = joined(9, 1.0, 0, 1.0, 0, 1.0, 0, 1.0, self.since(31, *wind))
        return self.add("generator", joined(start, limits, tail))

    def line(
        self, i, j, r=0.01, x=0.1, name="1", on=1, shunts=(0, 0, 0, 0), rating=300.0, bypassed=0
    ):
        start = joined(i, j, f"'{name}'", r, x, 0.02, self.since(34, "'A, B / C'"))
        end = joined(*shunts, on, self.since(36, bypassed), self.since(31, 2), 12.5, 9, 1.0)
        return self.add("branch", joined(start, self.ratings(rating), end))

    def switch(self, i, j, name="1", on=1):
        ratings = self.since(36, "'SF6 '") or self.ratings(90.0)
        self.sections["ratings"] = [joined("'SF6'", "'A BREAKER'", self.ratings(90.0))]
        return self.add("switch", joined(i, j, f"'{name}'", 1e-4, ratings, on, 1, 1, 2))

    def winding(self, v=1.0, nominal=0.0, angle=0.0, cod=0, limits=(0.9, 1.1), n=33, **more):
        band = more.get("band", (0.98, 1.02))
        control = joined(cod, more.get("bus", 0), self.since(35, 0), *limits[::-1], *band[::-1])
        tail = joined(n, more.get("table", 0), 0, 0, self.since(32, 0))
        return joined(v, nominal, angle, self.ratings(250.0), control, tail)

    def transformer(self, buses, *windings, z=(0.002, 0.08, 100), units=(1, 1, 1), **more):
        """Windings are dictionaries of `winding`'s arguments."""
        windings = [*windings, {}, {}, {}][: len(buses)]
        ends = joined(*[*buses, 0][:3], f"'{more.get('name', '1')}'")
        first = joined(ends, *units, *more.get("mag", (0, 0)), 2, "'T'", more.get("on", 1), 9, 1.0)
        if "zcod" in more:
            first = joined(first, *[0, 1.0] * 3, "'YNyn0'", more["zcod"])
        lines = [self.winding(**winding) for winding in windings]
        if len(buses) == 2:
            lines[1] = joined(*lines[1].split(", ")[:2])
        return self.add("transformer", first, joined(*z), *lines)

    def shunt(self, bus, blocks=((2, 10.0),), b=10.0, mode=1, order=0, name="1", off=()):
        start = joined(bus, self.since(35, f"'{name}'"), mode, self.since(32, order, 1))
        control = joined(1.03, 0.99, 0, self.since(35, 0), self.since(30, 100.0), "'  '", b)
        steps = [joined(self.since(35, int(k not in off)), *one) for k, one in enumerate(blocks)]
        return self.add("shunt", joined(start, control, self.since(36, "'NAME'"), *steps))

    def table(self, number, points):
        if self.revision < 34:
            return self.add("table", joined(number, *(joined(*point) for point in points)))
        cells = [joined(t, complex(f).real, complex(f).imag) for t, f in [*points, (0, 0)]]
        lines = [joined(*cells[k : k + 6]) for k in range(0, len(cells), 6)]
        return self.add("table", joined(number, lines[0]), *lines[1:])

    def order(self):
        tail = "table mtdc group zone transfer owner facts"
        if self.revision < 31:
            return f"bus load generator branch transformer area dc vsc shunt {tail}".split()
        switch = "switch" if self.revision >= 34 else ""
        names = f"bus load fixed generator branch {switch} transformer area dc vsc {tail} shunt"
        if self.revision >= 36:
            names = names.replace("generator", "droop generator ratings")
            return f"{names} gne motor kind interface element substation".split()
        return names.split() + ["gne", "motor", "substation"][: self.revision - 31]

    def text(self):
        header = joined(0, 100.0, self.since(31, self.revision, self.flags, 60.0))
        lines = [f"{header} / PSS/E-{self.revision}.0", "A TITLE, WITH 'QUOTES", "0"]
        if self.revision >= 34:
            lines = ["@!IC,SBASE,REV", *lines, "GENERAL, THRSHZ=0.0001", 'RATING, 1, "A", "A"', "0"]
        for name in self.order():
            comment = ["@! I, 'NAME'"] if self.revision >= 34 else []
            lines += [*comment, *self.sections[name], "0 / END OF LOAD DATA, BEGIN BUS DATA"]
        return "\n".join([*lines, "Q", ""])

    def read(self, folder, **options):
        return read_text(folder, self.text(), **options)


def read_text(folder, text, **options):
    path = folder / "grid.raw"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return psse.read(path, **options)


def everything(revision=33):
    """A meshed case with one of each ordinary element."""
    case = Raw(revision).bus(4, g=1.0, b=6.0).bus(5, 230.0, kind=2).bus(6, kind=4)
    case.load(2, parts=(3, 2, 5, -4)).load(3).load(4).load(4, name="2", on=0).load(6)
    case.generator(1).generator(5).generator(5, name="2", on=0)
    case.line(1, 5, shunts=(0.001, 0.02, 0.003, -0.04)).line(2, -4).line(4, 6).line(1, 5, name="2")
    case.transformer((1, 2), {"v": 1.025, "cod": 1, "bus": 2, "table": 1}, {"v": 0.98})
    case.transformer((5, 4), {"angle": 2.0, "cod": 3, "limits": (-10, 10), "n": 21})
    case.transformer(
        (5, 2, 3),
        {},
        {"cod": 2, "band": (-5, 5)},
        {"v": 1.0125, "cod": 1, "bus": 3},
        z=(0.002, 0.1, 100, 0.003, 0.12, 100, 0.004, 0.24, 100, 1.02, -3.0),
        mag=(0.001, -0.004),
    )
    return case.shunt(4, ((2, -5.0), (3, 10.0))).table(1, [(0.9, 1.1), (1.0, 1.0), (1.1, 0.95)])


def fed():
    return Raw().generator(1).line(1, 2).line(2, 3)


def with_dc(case, mode=1, demand=100.0):
    converter = "{}, 2, 40, 5, 0, 10, 230, 0.9, 1.0, 1.2, 0.8, 0.01"
    line = f"'POLE', {mode}, 10.0, {demand}, 500.0, 0, 0"
    return case.add("dc", line, converter.format(1), converter.format(3))


def with_vsc(case):
    holder = "1, 1, 2, 200.0, -0.8, 100, 1.0, 0, 0, 0, 1, 90, -90"
    follower = "3, 2, 1, 39.7, 1.02, 100, 1.0, 0, 0, 0, 1, 60, -50"
    return case.add("vsc", "'CABLE', 1, 0.0", holder, follower)


def substation(load_switch=1, load_on=1):
    nodes = [f"{node}, 'N', 2, 1, 1.0, 0.0" for node in (1, 2, 3)]
    switches = ["1, 2, '1', 'A', 2, 1, 1", f"1, 3, '1', 'B', 2, {load_switch}, 1"]
    terminals = ["2, 2, 'B', 1, '1 '", "2, 3, 'L', '1 '"]
    case = Raw(35).generator(1).line(1, 2).load(2, on=load_on)
    return case.add("substation", "1, 'EAST'", *nodes, "0", *switches, "0", *terminals, "0")


def with_facts(case):
    return case.add(
        "facts",
        "'STATCOM', 2, 0, 1, 0, 0, 1.0, 50",
        "'UPFC', 1, 3, 1, 30, 5, 1.0, 0",
        "'TCSC', 2, 3, 3, 0, 0, 1.0, 0, 0, 0.9, 1.1, 1, 0, 0.05, 100, 1, 0.0, -0.02",
        "'OFF', 1, 2, 0",
    )


SOLVED = {
    "bus": [
        "1,'B1',230,3,1,1,1,1.03,0",
        "2,'B2',230,1,1,1,1,1.01,-2",
        "3,'B3',115,1,1,1,1,0.99,-5",
    ],
    "load": ["2,'1',1,1,1,9.721276,6.244052", "3,'1',1,1,1,65.948113,21.388387"],
    "generator": ["1,'1',76.097661,34.857679,999,-999,1.03,0,100,0,1,0,0,1,1,100,999,0"],
    "branch": ["1,2,'1',0.005,0.05"],
    "transformer": ["2,3,0,'1'", "0.002,0.08,100", "1,0,0", "1,0"],
}
# Bus 3's load less 60 MW and 20 Mvar, which something else then draws.
LIGHTER = [SOLVED["load"][0], "3,'1',1,1,1,5.948113,1.388387"]


def solved(revision=33, **sections):
    """A case whose stored state balances, with some sections replaced."""
    case = Raw(revision)
    case.sections.update({name: list(lines) for name, lines in (SOLVED | sections).items()})
    return case


def jumpered(revision=33, x=1e-4, angle=-5):
    case = solved(revision, load=[*LIGHTER, "4,'1',1,1,1,60,20"])
    return case.add("bus", f"4,'B4',115,1,1,1,1,0.99,{angle}").add("branch", f"3,4,'1',0,{x}")


UNMODELLED = {
    "mtdc": ["'RING', 1, 1, 1, {}", "3,4,9,8,0,1,115,1,1,1,1,0.1,55", "1, 1", "1, 2"],
    "gne": ["'RING', 'M', 1, 3, 11, 1, 0", "{}, 1", "0, 1", "0", "0"],
    "motor": ["3, 'RING', {}, 1, 2, 1, 1, 1, 1, 1, 70, 13.8, 1, 55"],
    "facts": ["'RING', 2, 3, {}, -55, 0, 1, 0"],
}


def with_unmodelled(case, section, on=1):
    status = 5 * on if section == "facts" else on
    return case.add(section, *(line.format(status) for line in UNMODELLED[section]))


def mismatch_mva(network, state=None):
    return abs(flows(network, state or State.stored_in(network)).mismatch).max() * network.base_mva


def written(network, state, folder, **options):
    """The solved case, read again."""
    folder.mkdir(exist_ok=True)
    for name, content in network.source.solved_files(network, state).items():
        (folder / name).write_bytes(content)
    return psse.read(folder / "solved.raw", **options)


def shaken(network, seed=0):
    """A state with every voltage, output and free setting somewhere else."""
    random = np.random.default_rng(seed)
    state = State.stored_in(network)
    for device in network.devices:
        getattr(state, device.kind)[device.index] = random.choice(device.settings.values)
    state.vm[:] = random.uniform(0.95, 1.05, len(state.vm))
    state.va[:] = random.uniform(-0.2, 0.2, len(state.va))
    moving = np.array([unit.pmax > unit.pmin for unit in network.generators], bool)
    return replace(state, pg=state.pg + moving * random.uniform(0, 0.1, len(state.pg)))
