"""Have Linux md make the arrays, many in each boot of the virtual machine."""

import dataclasses
import json
import os
import random
import re
import subprocess
from pathlib import Path

from disk_images import GAP, gpt_disk, mbr_disk

DRIVES = "bcdefghijklmnopqrstuvwxyz"
MOST_SLICES = 100
OTHER_PARTITION = bytes(GAP)
WRAPPERS = {
    "mbr": (2, lambda member: mbr_disk([OTHER_PARTITION, member])),
    "mbr-logical": (6, lambda member: mbr_disk([OTHER_PARTITION], [OTHER_PARTITION, member])),
    "gpt": (2, lambda member: gpt_disk([OTHER_PARTITION, member])),
}


def batches(cases):
    """A partitioned member takes a drive. The others are slices of one large drive, cut out afterwards."""
    batch = []
    for case in cases:
        drives = sum(len(each.sizes) for each in [*batch, case] if each.partitioning != "none")
        if drives > len(DRIVES) or sum(len(each.sizes) for each in [*batch, case]) - drives > MOST_SLICES:
            yield batch
            batch = []
        batch.append(case)
    if batch:
        yield batch


def make(mdvm, batch, directory):
    """Leave a folder for each case, with its images and a case.json that holds what md read."""
    script, drives, slices = Path(__file__).with_name("guest.sh").read_text(), [], {}
    for case in batch:
        (folder := directory / case.name).mkdir(parents=True, exist_ok=True)
        devices = []
        for index, size in enumerate(case.sizes):
            # Noise, so that whatever md has not written differs from what it would have written.
            image, noise = folder / f"{index}.img", random.Random(f"{case.name} {index}").randbytes(size)
            if case.partitioning == "none":
                slices[image] = noise
                devices.append(f"/dev/vda{len(slices)}")
            else:
                partition, wrap = WRAPPERS[case.partitioning]
                image.write_bytes(wrap(noise))
                devices.append(f"/dev/vd{DRIVES[len(drives)]}{partition}")
                drives.append(image)
        steps = "\n".join(case.steps).format(*devices)
        script += f"history() {{\n{steps}\n}}\nrun_case {case.name} '{' '.join(devices)}'\n"
    (directory / "script").write_text(script)
    (large := directory / "slices.img").write_bytes(gpt_disk(slices.values()))
    command, environment = [mdvm, directory / "script", large, *drives], os.environ | {"MDVM_TIMEOUT": "300"}
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    output = result.stdout
    with large.open("rb") as file:
        file.seek(GAP)
        for image, noise in slices.items():
            image.write_bytes(file.read(len(noise)))
    large.unlink()
    reached = [case for case in batch if f"CASE {case.name}\n" in output]
    if not reached:
        raise SystemExit(f"the virtual machine did not run: {result.stderr}")
    for case in reached:
        digests = dict(re.findall(rf"^RESULT {case.name} (\w+) (\w+)", output, re.MULTILINE))
        log = re.findall(rf"^FAILED {case.name} (.*)", output, re.MULTILINE)
        record = {**dataclasses.asdict(case), "digests": digests, "log": log}
        (directory / case.name / "case.json").write_text(json.dumps(record, indent=1))
    if len(reached) < len(batch):  # A history cut the power, or md hung.
        make(mdvm, batch[len(reached) :], directory)
