"""Draw an md array and what happens to it, as a shell script for the functions of guest.sh."""

import random
from dataclasses import dataclass, field

ROTATIONS = ["left-symmetric", "left-asymmetric", "right-symmetric", "right-asymmetric"]
RAID5_LAYOUTS = [*ROTATIONS, "parity-first", "parity-last"]
RAID6_LAYOUTS = [
    *RAID5_LAYOUTS,
    *(f"{name}-6" for name in [*ROTATIONS, "parity-first"]),
    *("ddf-zero-restart", "ddf-N-restart", "ddf-N-continue"),
]
LAYOUTS = {
    "linear": [""],
    "0": ["original", "alternate"],
    "1": [""],
    "4": [""],
    "5": RAID5_LAYOUTS,
    "6": RAID6_LAYOUTS,
    "10": ["n2", "f2", "o2", "n3", "f3", "o3"],
}
REDUNDANT, PARITY = ["1", "4", "5", "5", "6", "6", "10", "10"], ["4", "5", "5", "6", "6"]
EVERY_METADATA, VERSION_1 = ["0.90", "1.0", "1.1", "1.2"], ["1.0", "1.1", "1.2"]
MEMBER_BYTES = 2 << 20


@dataclass
class Case:
    """In `steps`, {0}, {1}, ... stand for the devices."""

    name: str
    history: str
    level: str
    layout: str
    metadata: str
    width: int
    chunk_kib: int
    partitioning: str
    sizes: list[int]
    steps: list[str] = field(default_factory=list)
    outdated: list[int] = field(default_factory=list)
    """The devices that md stopped using."""
    spare_copies: int = 0
    """How many devices, whichever they are, the array must be readable without."""
    zone_order: str | None = None
    """What the user has to know, since the superblocks do not."""
    journal: int | None = None
    """The device that is the write journal, which even md does not do without."""
    needs_force: bool = False
    """Whether md itself reads it only when forced."""

    def add_device(self, size=None):
        self.sizes.append(size or max(self.sizes))
        return f"{{{len(self.sizes) - 1}}}"

    def create(self, *options, name="md0", devices=None):
        devices = devices or [f"{{{index}}}" for index in range(self.width)]
        options = [f"--level={self.level}", f"--metadata={self.metadata}", *options]
        options += [f"--layout={self.layout}"] * bool(self.layout)
        options += [f"--chunk={self.chunk_kib}"] * (self.level != "1")
        if self.metadata in ("1.1", "1.2") and not any("offset" in option or "ppl" in option for option in options):
            options.append("--data-offset=512K")
        self.steps.append(f"create {name} {' '.join(options)} --raid-devices={len(devices)} {' '.join(devices)}")

    def start(self, *options):
        self.create(*options)
        self.steps += ["settle", "fill"]

    def finish(self):
        self.steps += ["digest running", "stop", "read_back $ALL"]

    @property
    def tolerates(self):
        copies = int(self.layout[1]) if self.level == "10" else self.width
        return {"1": copies - 1, "10": copies - 1, "4": 1, "5": 1, "6": 2}.get(self.level, 0)


def clean(case, rng):
    case.start(*["--bitmap=internal"] * (case.tolerates > 0 and rng.random() < 0.3))
    case.spare_copies = case.tolerates
    case.finish()


def _fail_one(case, rng):
    case.start()
    case.outdated.append(victim := rng.randrange(case.width))
    case.steps += [f"drop {{{victim}}}", "change 1", f"remove {{{victim}}}"]


def failed(case, rng):
    _fail_one(case, rng)
    case.finish()


def replaced(case, rng):
    _fail_one(case, rng)
    case.steps += [f"mdadm /dev/md0 --add {case.add_device()}", "settle", "change 3"]
    case.spare_copies = case.tolerates
    case.finish()


def half_rebuilt(case, rng):
    _fail_one(case, rng)
    case.steps += ["freeze", f"mdadm /dev/md0 --add {case.add_device()}", "run_until 1024"]
    case.finish()


def half_copied(case, rng):
    """A working member is being copied to its successor."""
    case.start()
    case.steps += ["freeze", f"mdadm /dev/md0 --add {case.add_device()}"]
    case.steps += [f"put $(member {{{rng.randrange(case.width)}}})/state want_replacement", "run_until 1024"]
    case.spare_copies = case.tolerates
    case.finish()


def half_resynced(case, rng):
    case.steps.append("put /sys/module/md_mod/parameters/start_ro 1")
    case.create("--readonly")
    if case.level == "1" and rng.random() < 0.6:
        case.history += "-write-mostly"
        case.steps.append("put $(member {0})/state writemostly")
    case.steps += ["put /sys/module/md_mod/parameters/start_ro 0", "put $MD/sync_max 1024"]
    case.steps += ["put $MD/array_state active", "soon has_reached 1024", "stop", "read_back $ALL"]


def crashed(case, rng):
    case.start()
    case.steps += ["crash", "read_back $ALL"]


def dropped_out(case, rng):
    """One member more than the array can spare drops out."""
    case.start()
    case.outdated = rng.sample(range(case.width), case.tolerates + 1)
    for turn, victim in enumerate(case.outdated[:-1]):
        case.steps += [f"drop {{{victim}}}", f"change {turn}"]
    # md refuses to fail the last member that it needs, so that one is put back as it was some events ago.
    last = f"{{{case.outdated[-1]}}}"
    case.steps += ["stop", f"dd if={last} of=/tmp/last bs=1M"]
    working = " ".join(f"{{{index}}}" for index in range(case.width) if index not in case.outdated[:-1])
    case.steps += [f"mdadm --assemble --run /dev/md0 {working}", "change 3", "usleep 400000", "change 4", "stop"]
    case.steps += [f"dd if=/tmp/last of={last} bs=1M conv=fsync", "read_back --force $ALL"]
    case.needs_force = True


def bad_blocks(case, rng):
    case.start()
    for turn, victim in enumerate(rng.sample(range(case.width), 2)):
        first, count = 1200 + 400 * turn + rng.randrange(100), rng.randrange(1, 40)
        case.steps.append(f"put $(member {{{victim}}})/bad_blocks '{first} {count}'")
        case.steps.append(f"dd if=/dev/urandom of={{{victim}}} seek={first} count={count} conv=fsync")
    case.steps.append("dd if=/dev/urandom of=/dev/md0 bs=4k count=1 conv=fsync")
    case.finish()


def reshaping(case, rng):
    changes = ["grow", "grow", "shrink", "chunk", "layout"] if case.metadata in ("1.1", "1.2") else ["grow"]
    change = rng.choice([each for each in changes if each != "layout" or case.level != "4"])
    if case.level == "10":
        case.layout = rng.choice(["n2", "o2"])
    if change == "shrink":
        case.width += 1
        case.add_device()
    case.history += f"-{change}"
    case.sizes = [min(case.sizes)] * case.width
    case.start(*["--size=1024K"] * (case.metadata in ("1.1", "1.2")))
    case.steps.append("freeze")
    new_offset = None
    if change == "grow":
        case.steps += [f"mdadm /dev/md0 --add {case.add_device()}", f"put $MD/raid_disks {case.width + 1}"]
        new_offset = 512 if case.level == "10" or (len(changes) > 1 and rng.random() < 0.5) else None
    elif change == "shrink":
        data = case.width - 1 - case.tolerates if case.level != "10" else (case.width - 1) / 2
        case.steps += [f"put $MD/array_size {int(data * 1024)}", f"put $MD/raid_disks {case.width - 1}"]
        new_offset = 1536 if case.level == "10" or rng.random() < 0.5 else None
    else:
        new_offset = rng.choice([512, 1536])
        case.steps.append(f"put $MD/reshape_direction {'forwards' if new_offset < 1024 else 'backwards'}")
        if change == "chunk":
            case.steps.append(f"put $MD/chunk_size {case.chunk_kib * rng.choice([512, 2048])}")
        elif case.level == "10":
            case.steps.append(f"put $MD/layout {0x10201 if case.layout == 'n2' else 0x102}")
        else:
            case.steps.append(f"put $MD/layout {2 if case.layout != 'left-symmetric' else 1}")
    if new_offset and case.level == "10":  # It records its progress only when it runs out of room.
        new_offset = 1024 + (new_offset - 1024) // 2
    if new_offset:
        case.steps.append(f"for device in $ALL; do put $(member $device)/new_offset {new_offset}; done")
    # A read can wait for ever on a reshape that is held up, so md reads before it starts.
    case.steps += ["digest running", "run_until 1024 reshape || true", "stop", "read_size $ALL"]
    case.spare_copies = case.tolerates


def converted(case, rng):
    """mdadm changes the level, or lengthens a linear array."""
    if case.level in ("0", "5"):
        case.sizes = [MEMBER_BYTES] * case.width
    if case.level == "10":
        case.layout = "n2"
        if case.width % 2:
            case.add_device()
            case.width += 1
    if case.level == "1":
        case.width, case.sizes = 2, case.sizes[:2]
    case.start()
    if case.level == "linear":
        case.steps.append(f"mdadm --grow /dev/md0 --add {case.add_device()}")
    else:
        level = rng.choice({"0": [4, 10], "1": [0, 5], "4": [5], "5": [6], "10": [0]}[case.level])
        case.history += f"-to-{level}"
        case.steps.append(f"put $MD/level raid{level}")
        if level == 0:  # md lets go of the second copies, and does not tell them.
            case.steps[-1:] = [
                "mdadm --grow /dev/md0 --level=0",
                "put /sys/module/raid0/parameters/default_layout 1",
            ]
            case.zone_order = "original"
            case.outdated = list(range(case.width))
    case.steps += ["change 1", "kept=$(ls /sys/block/md0/slaves | sed s,^,/dev/,)", "stop", "read_back $kept"]


def gaining_q(case, rng):
    """A RAID 5 is on its way to RAID 6: the reshape spreads Q over all members, and fills the new one."""
    case.start("--size=1024K")
    case.steps += ["put $MD/level raid6", "freeze", f"mdadm /dev/md0 --add {case.add_device()}", "put $MD/layout 2"]
    case.steps.append("for device in $ALL; do put $(member $device)/new_offset 512; done")
    case.steps += ["digest running", "run_until 1024 reshape", "stop", "read_size $ALL"]
    case.spare_copies = 1


def _with_journal(case, rng):
    case.journal = case.width
    case.start(f"--write-journal={case.add_device(12 << 20)}")
    case.steps += ["put $MD/journal_mode write-back"] * (rng.random() < 0.5) + ["change 2"]


def journal(case, rng):
    _with_journal(case, rng)
    case.spare_copies = case.tolerates
    case.finish()


def journal_crashed(case, rng):
    _with_journal(case, rng)
    case.steps += ["change 1", "digest running", "cut_power"]


def partial_parity_log(case, rng):
    case.sizes = [4 << 20] * case.width
    case.start("--consistency-policy=ppl")
    case.spare_copies = case.tolerates
    case.finish()


def rare_raid10(case, rng):
    """Far copies kept within sets of members, or near and far copies at once."""
    case.layout = rng.choice(["f2", "o2"])
    while case.width < 4 or rng.random() < 0.4:
        case.add_device()
        case.width += 1
    case.create("--assume-clean")
    case.steps += ["stop", f"add_to_layout {rng.choice([1, 2 << 17, 2 << 17, 1 << 17, (2 << 17) + 1])}"]
    case.steps += ["mdadm --assemble /dev/md0 $ALL", "fill"]
    case.finish()


def nested(case, rng):
    halves = [[f"{{{index}}}" for index in range(case.width)], [case.add_device(size) for size in case.sizes[:]]]
    for name, devices in zip(("md1", "md2"), halves, strict=True):
        case.create(name=name, devices=devices)
        case.steps.append(f"settle {name}")
    level, metadata = rng.choice(["0 --chunk=32", "1", "linear"]), rng.choice(EVERY_METADATA)
    offset = "--data-offset=128K" * (metadata in ("1.1", "1.2"))
    if level.startswith("0") and metadata == "0.90":  # mdadm 4.2 will not make that.
        level = "linear"
    case.steps.append(f"create md0 --level={level} --metadata={metadata} {offset} -n2 /dev/md1 /dev/md2")
    case.steps += ["settle", "fill", "digest running", "stop"]
    case.spare_copies = case.tolerates


# Each history, with the levels and the metadata that md allows it.
HISTORIES = [
    (clean, ["linear", "0", "0"], EVERY_METADATA),
    (clean, REDUNDANT, EVERY_METADATA),
    (clean, ["6"], EVERY_METADATA),
    (failed, REDUNDANT, EVERY_METADATA),
    (replaced, REDUNDANT, EVERY_METADATA),
    (half_rebuilt, REDUNDANT, EVERY_METADATA),
    (half_copied, REDUNDANT, VERSION_1),
    (half_resynced, ["1", "1", *REDUNDANT], EVERY_METADATA),
    (crashed, REDUNDANT, EVERY_METADATA),
    (dropped_out, PARITY, EVERY_METADATA),
    (bad_blocks, REDUNDANT, ["1.1", "1.2"]),
    (reshaping, PARITY, EVERY_METADATA),
    (reshaping, PARITY, ["1.2"]),
    (reshaping, ["10"], ["1.1", "1.2"]),
    (converted, ["linear", "0", "1", "4", "5", "10"], ["0.90", "1.0", "1.2"]),
    (gaining_q, ["5"], ["1.1", "1.2"]),
    (journal, PARITY, ["1.2"]),
    (journal_crashed, PARITY, ["1.2"]),
    (partial_parity_log, ["5"], ["1.1", "1.2"]),
    (rare_raid10, ["10"], ["1.2"]),
    (nested, ["0", "1", "5", "5", "6", "10"], EVERY_METADATA),
]


def draw(seed, number):
    rng = random.Random(f"{seed} {number}")
    history, levels, metadata = HISTORIES[number % len(HISTORIES)]
    level = rng.choice(levels)
    layout = rng.choice(LAYOUTS[level])
    least = 4 if level == "6" else int(layout[1]) if level == "10" else 2
    width = least + rng.randrange(3) + (history in (reshaping, gaining_q, dropped_out, journal, journal_crashed))
    unequal = level in ("linear", "0") or rng.random() < 0.3
    sizes = [MEMBER_BYTES + unequal * rng.randrange(100) * 4096 for _ in range(width)]
    partitioning = rng.choice(["none"] * 4 + ["mbr", "mbr-logical", "gpt"])
    chunk_kib = rng.choice([8, 16, 32, 64])
    version = rng.choice(metadata)
    if (level, version) == ("0", "0.90"):  # mdadm 4.2 will not make that.
        version = "1.0"
    case = Case(f"{seed}-{number}", history.__name__, level, layout, version, width, chunk_kib, partitioning, sizes)
    history(case, rng)
    return case
