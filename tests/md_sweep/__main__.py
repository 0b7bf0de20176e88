"""Compare nestraid with Linux md on arrays that md has made and mistreated.

    PYTHONPATH=tests python -m md_sweep MDVM DIRECTORY [--seed 1] [--count 168]

MDVM is a program that runs a shell script with mdadm in a virtual machine, as `MDVM SCRIPT IMAGE...`, with the
images as /dev/vda and on. The arrays stay in DIRECTORY, and a later run makes only those that are not there.
The seed fixes each array's shape and history. md draws its UUIDs, and the content is noise.
"""

import argparse
import collections
import json
import sys
from pathlib import Path

from md_sweep import histories, judging, making


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("mdvm", type=Path)
    parser.add_argument("directory", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=8 * len(histories.HISTORIES))
    options = parser.parse_args()
    cases = [histories.draw(options.seed, number) for number in range(options.count)]
    records = {case.name: options.directory / case.name / "case.json" for case in cases}
    for batch in making.batches(case for case in cases if not records[case.name].exists()):
        making.make(options.mdvm.absolute(), batch, options.directory)

    whole, partial = collections.Counter(), collections.Counter()
    for case in cases:
        record = json.loads(records[case.name].read_text())
        first, *others = judging.judge(case, records[case.name].parent, record["digests"])
        whole[first.verdict] += 1
        partial.update(outcome.verdict for outcome in others)
        title = " ".join([case.name, case.history, case.level, case.layout, case.metadata, case.partitioning])
        print(f"{title}: {first.verdict} {first.detail}", *record["log"][-2:], flush=True)
        for outcome in others:
            if outcome.verdict in judging.FAULTS:
                print(f"    {outcome.verdict} {outcome.detail}")
    print(f"With all images: {dict(whole)}\nWith some left out: {dict(partial)}")
    sys.exit(any(whole[verdict] or partial[verdict] for verdict in judging.FAULTS))


main()
