"""What a result has to say about itself: the inputs that it did not use, and where its repair time comes from."""

import dataclasses
from collections.abc import Iterator

from nestraid.layout.notation import Shape
from nestraid.units import format_rate
from nestraid_reliability.assumptions import Assumptions, nested_groups, sources_of, spread_of
from nestraid_reliability.mttr import THESIS_DATA_DISKS, THESIS_EXPONENT

_ALWAYS = ("mttf", "mttf_from_afr", "disk_size", "mission", "restore")
_REPAIR = ("mttr", "media_rate", "priority", "exponent", "fit", "predicted", "spares", "resupply")
_GROUPS = ("group_mttr", "group_rate")
_COMPONENTS = ("strings", "string_mttf", "essential_mttf", "controllers", "controller_mttf")
_SIMULATED = (
    "rebuild_times",
    "latent_mttf",
    "scrub",
    "correlation",
    "group_mttf",
    "domain_mttr",
    "precision",
    "seed",
    "on_failure",
)
MODELS = {
    "markov": (*_REPAIR, *_GROUPS, "cooperative", "repair", "ber", "weibull"),
    "no-repair": ("cooperative", "iops"),
    "closed-form": (*_REPAIR, "cooperative", "repair"),
    "graid": (*_REPAIR, *_GROUPS, "spare_groups", "ber"),
    "strings": (*_REPAIR, *_COMPONENTS),
    "simulate": (*_REPAIR, *_GROUPS, *_SIMULATED, "cooperative", "ber", "weibull", "string_mttf"),
}
"""Each with the assumptions that it uses, beside those that all use."""
_OPTIONS = {"fit": "--mttr-from", "predicted": "--drive"}
_WIDEST_OF_MCDONALD = 50


def _option(field: str) -> str:
    return _OPTIONS.get(field, f"--{field.replace('_', '-')}")


def unused_inputs(shape: Shape, given: Assumptions, model: str) -> Iterator[str]:
    stated = [field.name for field in dataclasses.fields(given) if getattr(given, field.name) != field.default]
    if given.predicted:  # The user has stated the drive, and not what follows from it.
        stated = [name for name in stated if name not in ("mttr", "group_mttr")]
    idle = dict(_without_effect(shape, given, model))
    for name in stated:
        if name not in (*MODELS[model], *_ALWAYS):
            others = [f"--model {other}" for other, used in MODELS.items() if name in used]
            yield f"the {model} model takes no account of {_option(name)}; use {' or '.join(others[:3])}"
        elif name in idle:
            yield f"{_option(name)} has no effect {idle[name]}"
    if given.spares and model in ("closed-form", "graid", "strings"):
        what = "are replaced as fast as a disk is rebuilt" if model == "strings" else "never run out"
        cure = "use --model markov or --model simulate"
        yield f"in the {model} model --spares {what}, whatever --resupply is; {cure}"


def _without_effect(shape: Shape, given: Assumptions, model: str) -> Iterator[tuple[str, str]]:
    """Yield the assumptions that a model has, but that others make idle; each with the reason."""
    if given.mttr or given.predicted:
        source = "--drive" if given.predicted else "--mttr"
        names = ["media_rate", "exponent"] + ["priority"] * (
            not given.predicted and (not given.group_rate or model == "graid")
        )
        yield from ((name, f"beside {source}, which sets the repair time") for name in names)
    elif given.fit:
        yield "exponent", "beside --mttr-from, which brings its own law"
    if given.on_failure == "restripe":
        yield "on_failure", "on the risk: a restriped group survives the same failures as one that stays degraded"
    if given.spares is None:
        yield "resupply", "without --spares, since there is always a spare"
    if given.cooperative and model != "graid":
        yield from ((name, "with --cooperative, which rebuilds disks and no groups") for name in _GROUPS)
    elif not nested_groups(shape):
        names = [*_GROUPS, "spare_groups"]
        yield from ((name, "here, since no redundant group lies within another") for name in names)
    elif given.group_mttr:
        yield from ((name, "beside a group's rebuild time") for name in ("group_rate", "spare_groups"))
    if not given.latent_mttf:
        yield "scrub", "without --latent-mttf, since there is nothing for it to find"
    if not given.group_mttf and not given.string_mttf:
        yield "domain_mttr", "without --group-mttf or --string-mttf"
    if given.string_mttf:
        yield "strings", "beside --string-mttf"


def repair_law(given: Assumptions) -> str:
    """Return in words where a disk's rebuild time comes from."""
    if given.predicted:
        return f"predicted on modelled drives ({given.predicted.conditions})"
    if given.mttr:
        return "as given by --mttr"
    inputs = f"M = {format_rate(given.copy_rate or 0)} and priority {given.priority:g}"
    if fit := given.fit:
        law = f"the {fit.law.name} law {fit.law.formula}"
        return f"{law}, fitted on n = {fit.data_disks[0]} to {fit.data_disks[1]} data disks, with {inputs}"
    return f"McDonald's law I = exp({given.exponent:g} n) for n data disks, with {inputs}"


def law_warnings(given: Assumptions, data_disks: int) -> Iterator[str]:
    """Say where the repair law is used beyond the measurements behind it. A mirror's copy needs no law."""
    if given.mttr or given.predicted or data_disks <= 1:
        return
    cure = "--drive predicts the time for this width"
    if fit := given.fit:
        least, most = fit.data_disks
        if not least <= data_disks <= most:
            yield f"the law was fitted on {least} to {most} data disks, and is used for {data_disks}; {cure}"
        if not fit.best_model:
            yield "the timings were too few to choose a law, so the exponential one is used"
        elif fit.rivals:
            possible = [law for law in fit.laws if law.name in (fit.best_model, *fit.rivals)]
            ratios = [law.inefficiency(data_disks) / fit.law.inefficiency(data_disks) for law in possible]
            if max(ratios) > 1.25 * min(ratios):
                yield (
                    f"the timings do not decide between the laws, which give {min(ratios):.2g} to "
                    f"{max(ratios):.2g} times the repair time used here"
                )
    elif given.exponent == THESIS_EXPONENT and not THESIS_DATA_DISKS[0] <= data_disks <= THESIS_DATA_DISKS[1]:
        yield (
            f"the exponent {THESIS_EXPONENT} rests on two rebuilds, of {THESIS_DATA_DISKS[0]} and "
            f"{THESIS_DATA_DISKS[1]} data disks, and is extrapolated to {data_disks}; {cure}"
        )
    elif data_disks > _WIDEST_OF_MCDONALD:
        yield f"McDonald gives the exponential law for groups of up to {_WIDEST_OF_MCDONALD} disks; {cure}"


def repair_warnings(shape: Shape, given: Assumptions) -> Iterator[str]:
    yield from law_warnings(given, sources_of(shape))
    if (spread := spread_of(shape)) > 1 and not given.predicted:
        gain = f"{spread:.3g} times as fast as a new disk"
        if given.mttr:
            yield f"a distributed spare rebuilds up to {gain}, which --mttr must allow for; --drive predicts it"
        else:
            yield f"the distributed spare is taken to rebuild {gain}, which is the best case; --drive predicts it"
