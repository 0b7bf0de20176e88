"""The models by name, and the figures that follow from any model's answer."""

import dataclasses
import decimal
import math
from typing import Any

import msgspec

from nestraid.errors import UsageError, choose
from nestraid.layout.notation import Shape
from nestraid_reliability import caveats
from nestraid_reliability.assumptions import YEAR, Answer, Assumptions, disks_read_for, islands_of, nested_groups
from nestraid_reliability.caveats import MODELS
from nestraid_reliability.lifetimes import periods
from nestraid_reliability.models import counting, graid, groups
from nestraid_reliability.parallel import Mapper


def _answer(model: str, shape: Shape, given: Assumptions, mapper: Mapper) -> Answer:
    if model == "simulate":
        from nestraid_reliability.simulation.estimate import simulate

        return simulate(shape, given, mapper)
    if model == "strings":
        from nestraid_reliability.models.strings import strings

        return strings(shape, given)
    if model == "graid":
        try:
            return graid.graid(shape, given)
        except decimal.Overflow:
            raise UsageError(
                f"the MTTDL of {shape.head}(...) has over a million digits; nest fewer levels"
            ) from None
    counting.check_countable(shape)
    solvers = {"markov": groups.markov, "no-repair": counting.no_repair, "closed-form": counting.closed_form}
    return solvers[model](shape, given)


def _group_hours(shape: Shape, given: Assumptions, model: str) -> float | None:
    if model not in ("markov", "simulate"):
        return None
    return max((given.group_hours(*pair) or 0 for pair in nested_groups(shape)), default=0) or None


def _with_group_rebuild(shape: Shape, given: Assumptions, disk_hours: float) -> dict[str, float]:
    """Return the Markov model's risk if a lost group had to be read back from the others, one disk at a time."""
    hours = min(1e15, disk_hours * min(disks_read_for(*pair) for pair in nested_groups(shape)))
    answer = groups.markov(shape, dataclasses.replace(given, group_mttr=max(hours, 1e-6)))
    return {
        "group_mttr_hours": hours,
        "mttdl_hours": answer.mttdl_hours,
        "loss_probability": answer.loss_probability,
    }


def _loss_in_one_rebuild(shape: Shape, given: Assumptions, model: str, hours: float) -> float | None:
    """Return the losses for each disk that fails; None where other things than disks fail too."""
    if model in ("no-repair", "strings") or (model == "simulate" and (given.group_mttf or given.string_mttf)):
        return None
    mttf = given.mttf
    if given.weibull != 1 and "weibull" in MODELS[model]:
        mttf = given.mission / sum(length / life for length, life in periods(given, given.mission))
    return min(1.0, mttf / shape.disks / hours)


def mttdl(shape: Shape, given: Assumptions, model: str, mapper: Mapper) -> dict[str, Any]:
    choose(model, MODELS, "model")
    if not shape.level:
        raise UsageError("a single disk is no array")
    answer, slower = _answer(model, shape, given, mapper), None
    warnings, group_hours = answer.warnings, _group_hours(shape, given, model)
    warnings += caveats.unused_inputs(shape, given, model)
    if answer.mttr_hours and answer.mttdl_hours < 1000 * answer.mttr_hours and model in ("graid", "closed-form"):
        warnings.append("the MTTDL is within 1,000 times the MTTR, where this model breaks down; use markov")
    if given.weibull != 1 and "weibull" in MODELS[model]:
        warnings.append("with --weibull the risk changes with age, so the MTTDL describes this mission alone")
    if answer.mttr_hours:
        warnings += (text for part in islands_of(shape) for text in caveats.repair_warnings(part, given))
        if nested_groups(shape) and not (group_hours or given.cooperative or model == "graid"):
            slower = _with_group_rebuild(shape, given, given.disk_hours(shape))
            warnings.append(
                "a lost group is taken to be back after one disk's MTTR. Rebuilding it from the others takes "
                f"{slower['group_mttr_hours']:,.4g} h by McDonald's equation 9, and the markov model then gives a "
                f"loss probability of {slower['loss_probability']:.3g}; use --group-mttr or --drive"
            )
    hours = answer.details.get("summed_hours", answer.mttdl_hours)
    unavailable = given.restore / (hours + given.restore)
    head = {"layout": str(shape), "model": model, "disks": shape.disks, "mttf_hours": given.mttf}
    return (
        head
        | msgspec.structs.asdict(answer)
        | {
            "warnings": list(dict.fromkeys(warnings)),
            "mission_hours": given.mission,
            "nines": -math.log10(answer.loss_probability) + 0.0,
            "rebuild_loss_probability": answer.mttr_hours and _loss_in_one_rebuild(shape, given, model, hours),
            "availability": 1 - unavailable,
            "downtime_seconds_per_year": unavailable * YEAR * 3600,
            "restore_hours": given.restore,
            "repair_law": caveats.repair_law(given) if answer.mttr_hours else None,
            "group_mttr_hours": group_hours,
            "with_group_rebuild": slower,
        }
    )


__all__ = ["MODELS", "mttdl"]
