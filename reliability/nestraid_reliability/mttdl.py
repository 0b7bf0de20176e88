"""The models by name, what each takes into account, and where it stops being valid."""

import dataclasses
import math
from typing import Any

import msgspec

from nestraid.errors import UsageError, choose
from nestraid.layout.notation import Shape
from nestraid_reliability.assumptions import Answer, Assumptions, sources_of
from nestraid_reliability.parallel import Mapper

_REPAIR = ("mttr", "media_rate", "priority", "exponent", "fit", "spares", "resupply")
_COMPONENTS = ("strings", "string_mttf", "essential_mttf", "controllers", "controller_mttf")
_SIMULATED = ("weibull", "rebuild_times", "latent_mttf", "scrub", "correlation", "group_mttf", "domain_mttr")
MODELS = {
    "markov": (*_REPAIR, "cooperative", "repair"),
    "no-repair": ("cooperative", "iops"),
    "closed-form": (*_REPAIR, "cooperative", "repair"),
    "graid": (*_REPAIR, "spare_groups", "ber", "group_rate"),
    "strings": (*_REPAIR, *_COMPONENTS),
    "simulate": (*_REPAIR, *_SIMULATED, "cooperative", "ber", "string_mttf", "precision", "seed"),
}
"""Each with the assumptions that it uses, beside the MTTF, the disk size and the mission."""


def _answer(model: str, shape: Shape, given: Assumptions, mapper: Mapper) -> Answer:
    from nestraid_reliability.models import counting, graid

    if model == "simulate":
        from nestraid_reliability.simulation.estimate import simulate

        return simulate(shape, given, mapper)
    if model == "strings":
        from nestraid_reliability.models.strings import strings

        return strings(shape, given)
    solvers = {"markov": counting.markov, "no-repair": counting.no_repair, "closed-form": counting.closed_form}
    return solvers.get(model, graid.graid)(shape, given)


def mttdl(shape: Shape, given: Assumptions, model: str, mapper: Mapper) -> dict[str, Any]:
    choose(model, MODELS, "model")
    if not shape.level:
        raise UsageError("a single disk is no array")
    answer, used = _answer(model, shape, given, mapper), (*MODELS[model], "mttf", "disk_size", "mission")
    fields = (field for field in dataclasses.fields(given) if field.name not in used)
    if unused := [field.name for field in fields if getattr(given, field.name) != field.default]:
        options = ", ".join(f"--{name.replace('_', '-').replace('fit', 'mttr-from')}" for name in unused)
        answer.warnings.append(f"the {model} model takes no account of {options}")
    if answer.mttr_hours and answer.mttdl_hours < 1000 * answer.mttr_hours and model in ("graid", "closed-form"):
        answer.warnings.append("the MTTDL is within 1,000 times the MTTR, where this model breaks down; use markov")
    if given.fit and answer.mttr_hours:
        (least, most), n = given.fit.data_disks, sources_of(shape)
        if n > 1 and not least / 1.5 <= n <= most * 1.5:
            answer.warnings.append(f"the law was fitted on {least} to {most} data disks, and is used for {n}")
        if not given.fit.best_model:
            answer.warnings.append("the timings were too few to choose a law, so the exponential one is used")
    elif answer.mttr_hours and not given.mttr and sources_of(shape) > 50:
        answer.warnings.append("McDonald gives the exponential law for groups of up to 50 disks")
    nines = -math.log10(answer.loss_probability) + 0.0
    head = {"layout": str(shape), "model": model, "disks": shape.disks, "mttf_hours": given.mttf}
    return head | msgspec.structs.asdict(answer) | {"mission_hours": given.mission, "nines": nines}
