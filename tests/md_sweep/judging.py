"""Adopt what md has left, and compare the export with what md read."""

import hashlib
import itertools
import random
import tempfile
from pathlib import Path
from typing import NamedTuple

from nestraid import Array, DataLoss, NestraidError
from nestraid.adopted import adopt

FAULTS = ("DIFFERS", "WRONGLY REFUSED")


class Outcome(NamedTuple):
    verdict: str
    detail: str = ""
    sectors: int = 0


def _outcome(case, images, expected, force=False):
    with tempfile.TemporaryDirectory() as scratch, Path(scratch, "out").open("w+b") as out:
        try:
            report = adopt(Path(scratch, "array"), images, force=force, zone_order=case.zone_order)
            with Array.open(Path(scratch, "array")) as array:
                array.export_image(out.fileno())
        except (NestraidError, DataLoss) as refusal:
            return Outcome("refused", str(refusal).splitlines()[0])
        out.seek(0)
        verdict = "equal" if hashlib.md5(out.read()).hexdigest() == expected else "DIFFERS"
        return Outcome(verdict, "; ".join(report.warnings), report.size // 512)


def judge(case, folder, digests):
    """Return the outcome with all images, and then those with one or two left out."""
    if not (expected := digests.get("assembled") or digests.get("running")):
        return [Outcome("not made")]
    images = {index: folder / f"{index}.img" for index in range(len(case.sizes))}
    order = random.Random(case.name).sample(sorted(images), len(images))
    whole = _outcome(case, [images[index] for index in order], expected)
    if whole.verdict == "equal" and int(digests.get("sectors", whole.sectors)) != whole.sectors:
        return [Outcome("DIFFERS", "in its size")]
    if whole.verdict == "refused" and case.needs_force:
        forced = _outcome(case, [images[index] for index in order], expected, force=True)
        return [Outcome("equal when forced") if forced.verdict == "equal" else forced]
    outcomes = [whole]
    for count in range(1, max(1, min(2, case.spare_copies)) + 1):
        for absent in itertools.combinations(order, count):
            # Without a current image, nothing can tell that the others are old.
            if set(order) - {*absent, *case.outdated}:
                spared = count <= case.spare_copies and case.journal not in absent
                verdict, detail, _ = _outcome(
                    case, [images[index] for index in order if index not in absent], expected
                )
                if verdict == "refused" and whole.verdict == "equal" and spared:
                    verdict = "WRONGLY REFUSED"
                outcomes.append(Outcome(verdict, f"without {absent}: {detail}"))
    return outcomes
