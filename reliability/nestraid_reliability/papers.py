"""The papers' values, recomputed by the models. docs/papers.md explains each misprint."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import msgspec

from nestraid.layout.notation import parse
from nestraid.layout.survival import survivors
from nestraid_reliability import mttr
from nestraid_reliability.assumptions import YEAR, Assumptions
from nestraid_reliability.models import counting
from nestraid_reliability.models.strings import strings
from nestraid_reliability.planner import CLASSES, DERATING, Site


class Value(msgspec.Struct):
    paper: str
    what: str
    ours: Any
    printed: Any = None
    note: str = ""
    labels: list[str] = []
    """Where the values are lists: what each item is."""


THOMASIAN = {
    "basic mirroring": ("1/0:2x4", "163/280"),
    "chained declustering": ("chained:8", "379/840"),
    "group rotate": ("group-rotate:8", "3/8"),
    "interleaved": ("interleaved:8,clusters=2", "61/168"),
    "LSI": ("lsi:8", "521/840"),
    "SSPiRAL(4+4,3)": ("sspiral:8", "701/840"),
    "RAID 5": ("raid5:8", "15/56"),
    "RAID 6": ("raid6:8", "73/168"),
    "RAID 7": ("raid7:8", "638/840"),
    "RAID 8": ("raid8:8", "743/840"),
    "Weaver(4,2,2)": ("weaver:4,t=2", None),
    "Weaver(8,3,3)": ("weaver:8,t=3", None),
    "dual B-code": ("bcode:6", None),
}
HP_CASES = (
    ("raid1", 2, 52, 3.64, 2.64e9),
    ("raid5", 52, 2, 30.44, 6.19e6),
    ("raid5", 15, 7, 9.90, 6.92e7),
    ("raid5", 6, 17, 7.42, 2.64e8),
    ("raid6", 52, 2, 30.44, 8.14e9),
    ("raid6", 15, 7, 9.90, 1.08e12),
    ("raid6", 52, 2, 152.22, 3.25e8),
    ("raid6", 15, 7, 49.48, 4.33e10),
)
"""Table 2: the kind, its width, the groups, the MTTR and the MTTDL."""
_BAEK_TABLE_2 = {
    2: (0, 0.400, 0.486, 0.524, 0.545),
    3: (0.800, 0.768, 0.782, 0.780, 0.779),
    4: (0.914, 0.891, 0.881, 0.876, 0.873),
    5: (0.952, 0.934, 0.926, 0.921, 0.918),
    6: (0.970, 0.956, 0.949, 0.945, 0.943),
}
_CAPACITIES = {"100 TiB": 100 << 40, "1 PiB": 1 << 50, "10 PiB": 10 << 50, "100 PiB": 100 << 50}
_CAPACITIES |= {"1 EiB": 1 << 60, "10 EiB": 10 << 60, "100 EiB": 100 << 60}
_MCDONALD_DISKS: dict[str, dict[str, tuple[int, ...]]] = {
    "Table 15": {"50": (0, 0, 0), "55": (384, 2800, 0), "56": (432, 2700, 0)},
    "Table 16": {"60": (280, 2976, 32244, 0), "65": (384, 2736, 29792, 0), "66": (432, 2736, 29808, 0)},
    "Table 17": {
        "550": (480, 3360, 32400, 322560, 0, 0, 0),
        "560": (480, 3600, 34320, 341520, 3495600, 34953840, 349536240),
    },
    "Table 18": {
        "650": (480, 3600, 36000, 358320, 3668160, 36679920, 366797280),
        "660": (480, 3840, 38160, 379440, 3883920, 38837520, 388373520),
    },
}
"""At each of the capacities; 0 where the level is not recommended."""
_SCHWARZ = {
    "4a": ("11x10", 62, 59, 13),
    "4b": ("11x10", 763, 505, 21),
    "4c": ("11x10", 4899, 1822, 32),
    "4d": ("12x10", 11537, 11388, 469),
    "5a": ("12x10", 11218, 2177, 29),
    "5b": ("12x10", 7254, 1061, 19),
    "5c": ("12x10", 7787, 1072, 19),
    "5d": ("12x10", 11147, 1932, 25),
    "5e": ("12x10", 11169, 2005, 27),
}


def _baek() -> Iterator[Value]:
    for i, printed in _BAEK_TABLE_2.items():
        counts = ([*survivors(parse(f"rs:{i - 1}+1(rs:{j - 1}+1)")).counts, 0][4] for j in range(2, 7))
        ours = [round(count / math.comb(i * j, 4), 3) for j, count in enumerate(counts, 2)]
        yield Value(
            "Baek",
            f"Table 2, i = {i}",
            ours,
            list(printed),
            "j = 3 is misprinted" * (i == 3),
            [f"j = {j}" for j in range(2, 7)],
        )
    given = Assumptions(23 * YEAR, 24, mission=10 * YEAR)
    nested, flat = (counting.markov(parse(text), given) for text in ("5x5:11x11", "5:101"))
    yield Value("Baek", "5x5:11x11, days", nested.mttdl_hours / 24)
    failure, repair = 1 / given.mttf, 1 / 24
    equation_7 = (201 * failure + repair) / (101 * 100 * failure**2) / 24
    yield Value("Baek", "RAID 5 on 101 disks, days", flat.mttdl_hours / 24, equation_7, "by equation 7")
    yield Value("Baek", "their ratio", nested.mttdl_hours / flat.mttdl_hours, "about a million")
    equation_17 = counting.raid5_reliability(101, given.mttf, 24, given.mission)
    yield Value("Baek", "R(10 years) of that RAID 5", 1 - flat.loss_probability, equation_17, "by equation 17")
    alone, together = (survivors(parse("5x5:3x4"), both).counts[4] for both in (False, True))
    yield Value("Baek", "5x5:3x4, sets of four survived", alone, 387)
    yield Value("Baek", "the same, decoding across levels", together)


def thesis_site(capacity: float) -> Site:
    mtbf, rate, ber = CLASSES["fc"]
    given = Assumptions(mtbf / DERATING, None, 500e9 * mttr.THESIS_UNITS, rate, priority=0.5, ber=ber)
    return Site(capacity, given, mtbf, as_in_thesis=True)


def _mcdonald() -> Iterator[Value]:
    for disks, priority, seconds, printed in ((16, 0.20, 35666, 0.0799), (23, 0.19, 66005, 0.08)):
        for units, name in ((mttr.THESIS_UNITS, "thesis units"), (1, "true bytes")):
            y = mttr.fit([mttr.Timing(disks, 2, 750e9 * units, 300e6, priority, seconds)]).exponent
            yield Value("McDonald", f"y on {disks} disks, {name}", y, printed if units != 1 else None)
    design = thesis_site(10 << 50).recommend("66")
    ours = [design.enclosure_size, design.enclosures, design.racks, design.disks, round(100 * design.efficiency, 2)]
    yield Value(
        "McDonald",
        "Figure 39",
        ours,
        [28, 971, 122, 27188, 89.01],
        "",
        ["disks in an enclosure", "enclosures", "racks", "disks", "% of the disks that hold data"],
    )
    yield Value("McDonald", "660 at 1 PiB, hours", thesis_site(1 << 50).recommend("660").mttdl_hours)
    for table, levels in _MCDONALD_DISKS.items():
        for level, disks_printed in levels.items():
            designs = (
                thesis_site(size).recommend(level) for size in list(_CAPACITIES.values())[: len(disks_printed)]
            )
            counts = [design.disks * design.recommended for design in designs]
            note = "" if tuple(counts) == disks_printed else "the table does not follow from Appendix C"
            yield Value(
                "McDonald",
                f"{table}, disks of {level} from 100 TiB up",
                counts,
                list(disks_printed),
                note,
                list(_CAPACITIES)[: len(counts)],
            )


def _thomasian() -> Iterator[Value]:
    for name, (text, printed) in THOMASIAN.items():
        counts, disks = survivors(parse(text)).counts, parse(text).disks
        ours = counting.lifetimes(disks, counts)
        claim = [1, 8, 28, 56, 62] if "8,3,3" in name else None
        yield Value("Thomasian", f"{name}, survivors", counts, claim, "the text is wrong" * bool(claim))
        wrong = printed is not None and Fraction(printed) != ours
        yield Value("Thomasian", f"{name}, MTTDL in lifetimes", str(ours), printed, "misprinted" * wrong)
    for name, printed_term in (("group rotate", "14 ε^2"), ("SSPiRAL(4+4,3)", "14 ε^5")):
        count, power = counting.leading_term(8, survivors(parse(THOMASIAN[name][0])).counts)
        yield Value("Thomasian", f"{name}, leading term", f"{count} ε^{power}", printed_term, "misprinted")


def _hp() -> Iterator[Value]:
    for number, (kind, width, groups, hours, printed) in enumerate(HP_CASES, 1):
        ours = counting.closed_form(parse(f"raid0:{groups}({kind}:{width})"), Assumptions(1e6, hours)).mttdl_hours
        yield Value("HP", f"Table 2, case {number}, hours", ours, printed)
    whole = counting.closed_form(parse("raid0(raid0:17(raid5:6) raid5:3)"), Assumptions(1e6, 7.42)).mttdl_hours
    yield Value("HP", "case 4 with its three-disk group, hours", whole, 2.64e8, "the table leaves that group out")


def _schwarz() -> Iterator[Value]:
    def years(scheme: str, kind: str, times: float) -> float:
        given = Assumptions(times / 2e-5, 1 / 2.77e-2, strings=kind, essential_mttf=times / 1e-7)
        return strings(parse(f"strings:{_SCHWARZ[scheme][0]},{scheme}"), given).mttdl_hours / YEAR

    yield Value(
        "Schwarz", "the cap that Table 1's essential rate sets, years", 1e7 / YEAR, 11537, "Table 2 exceeds it"
    )
    for scheme in ("4a", "4b", "4d"):
        for times, rates in ((1, "Table 1's rates"), (10, "disk and essential rates a tenth")):
            what = f"{scheme.upper()} without string failures, {rates}, years"
            yield Value("Schwarz", what, years(scheme, "none", times), _SCHWARZ[scheme][1])
    for scheme, (_, *printed) in _SCHWARZ.items():
        kinds = ["super-hardened", "hardened", "soft"]
        ours = [round(years(scheme, kind, 10), 2) for kind in kinds]
        labels = [f"{kind} strings" for kind in kinds]
        yield Value(
            "Schwarz", f"Table 2, {scheme.upper()}, years", ours, printed, "with those rates a tenth", labels
        )


def values() -> list[Value]:
    return [*_baek(), *_mcdonald(), *_thomasian(), *_hp(), *_schwarz()]
