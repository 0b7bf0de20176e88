"""Cut a failing script down: leave out steps, then simplify what is left, while the same check still fails."""

from collections.abc import Callable, Iterator

from msgspec.structs import replace

from nestraid_bench.unbounded.script import Script, Step

_PLAIN_SETUP = {"spare_groups": 0, "spares": 0, "reads": None, "consistency": "bitmap"}


def shrink(script: Script, still_fails: Callable[[Script], bool], attempts: int) -> Script:
    def adopt(candidate: Script) -> bool:
        nonlocal script, attempts
        attempts -= 1
        if better := attempts >= 0 and still_fails(candidate):
            script = candidate
        return better

    def with_steps(start: int, end: int, steps: tuple[Step, ...] = ()) -> Script:
        return replace(script, steps=(*script.steps[:start], *steps, *script.steps[end:]))

    length, before = len(script.steps), None
    while script != before and attempts > 0:
        before = script
        # Runs of steps go in halving lengths. Going backwards keeps the places of those not yet tried.
        while length := length // 2:
            for end in range(len(script.steps) - 1, 0, -length):
                adopt(with_steps(max(0, end - length), end))
        for field, value in _PLAIN_SETUP.items():
            if getattr(script.setup, field) != value:
                adopt(replace(script, setup=replace(script.setup, **{field: value})))
        for index in reversed(range(len(script.steps))):
            while any(adopt(with_steps(index, index + 1, steps)) for steps in _simpler(script.steps[index])):
                pass
        length = 4
    return script


def _simpler(step: Step) -> Iterator[tuple[Step, ...]]:
    """Yield what might stand in a step's place."""
    if step.meanwhile:
        yield (alone := replace(step, meanwhile=(), after=0),)
        yield *step.meanwhile, alone
        yield alone, *step.meanwhile
    for index, inner in enumerate(step.meanwhile):
        for steps in ((), *_simpler(inner)):
            yield (replace(step, meanwhile=(*step.meanwhile[:index], *steps, *step.meanwhile[index + 1 :])),)
    for node in step.nodes if len(step.nodes) > 1 else ():
        yield (replace(step, nodes=tuple(other for other in step.nodes if other != node)),)
    if step.force:
        yield (replace(step, force=False),)
    if any(step.margins):
        yield (replace(step, margins=(0, 0)),)
    if step.seconds:
        yield (replace(step, seconds=0.0),)
    if step.do != "read" and (half := step.sectors // 2):
        yield (replace(step, sectors=half),)
        yield (replace(step, sector=step.sector + half, sectors=step.sectors - half),)
    for key in sorted(step.options.keys() & {"every", "duration", "keep_space", "unit"}):
        # Without any condition a fault would be another thing: `corrupt` would change the media.
        if key != "every" or "on" in step.options:
            yield (replace(step, options={k: v for k, v in step.options.items() if k != key}),)
