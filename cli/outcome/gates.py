"""The gates, each judged from a stage's record and today's limits."""

from dataclasses import dataclass

from cbp_compress.command_lines import command
from cbp_compress.errors import GateError
from cbp_compress.method.cfs import CFS, MAX_CFS, MAX_FORCING_COST, Forcing, LayerCFS
from cbp_compress.packing.parity import PARITY
from cbp_compress.pipeline.folder import Run
from cbp_compress.pipeline.verdict import exported_models, verdict_on
from cbp_compress.store import Record

_ABOVE_CHANCE = 0.1  # of the way to 100, which any float model that fits its labels gets beyond


class GateFailure(GateError):
    """Carries what was measured, so that it can still be shown."""

    def __init__(self, message: str, result: Record) -> None:
        super().__init__(message)
        self.result = result


@dataclass(frozen=True)
class Gate:
    name: str
    measures: str  # in words
    value: float | None
    limit: float | None
    failure: str | None

    def to_json(self) -> Record:
        about = {"measures": self.measures, "value": self.value, "limit": self.limit}
        return about | {"passed": self.failure is None, "failure": self.failure}


def _at_most(name: str, measures: str, value: float, limit: float, failure: str) -> Gate:
    return Gate(name, measures, value, limit, None if value <= limit else failure)


def least_baseline(chance: float) -> float:
    return chance + _ABOVE_CHANCE * (100 - chance)


def baseline_gates(run: Run, figures: Record) -> list[Gate]:
    """`figures` are the float model's. A limit that the user gave overrules their doubts too."""
    if not (found := run.task.baseline(figures, run.stages["load"]["outputs"])):
        return []
    given = run.config.min_baseline
    limit = least_baseline(found.chance) if given is None else given
    causes = "other preprocessing (--size, --resize, --no-crop, --mean, --std, --bgr), " * bool(
        run.stages["load"]["preprocessing"]
    )
    too_low = (
        f"The float model's {found.figure} is {found.value:.2f}, below {limit:.3g} (chance is {found.chance:.3g}). "
        f"Likely causes: {causes}classes in another order (--classes), another column (--label-column), the wrong "
        "--arch, or untrained weights."
    )
    failures = [too_low, *filter(None, [figures.get("preprocessing_hint")])] if max(found.value, 0) < limit else []
    failures += [doubt for doubt in figures.get("doubts", ()) if given is None and doubt not in failures]
    failure = " ".join([*failures, "--min-baseline 0 goes on anyway."]) if failures else None
    return [Gate("baseline", f"The float model's {found.figure}", found.value, limit, failure)]


def check_baseline(run: Run, figures: Record) -> None:
    for gate in baseline_gates(run, figures):
        if gate.failure:
            raise GateFailure(gate.failure, figures | {"passed": False, "gates": {gate.name: gate.to_json()}})


def _constraint(run: Run, record: Record) -> list[Gate]:
    """In `fast`, weights that are far from their levels do no harm by themselves, so the cost decides by default."""
    cfs, given = CFS.of([LayerCFS(**layer) for layer in record["layers"]]), run.config.max_cfs
    limit = MAX_CFS if given is None and run.config.recipe == "paper" else given
    accept = command("verify", run.folder, "--max-cfs", f"{cfs.relative_cfs * 1.01:.3g}")
    way_out = (
        "The training is kept. To use the weights as they round, give the same command a higher --max-cfs, "
        f"or run: {accept}\nTo train longer, give a larger budget and another --out."
    )
    if run.config.recipe == "paper" and cfs.relative_cfs > MAX_CFS:
        way_out = (
            f"The paper's recipe has not converged in {run.stages['train']['steps']} steps. Give a larger budget and "
            "another --out, or no budget, so that it stops by itself. --recipe fast needs fewer steps.\n"
            f"The training is kept. To use the weights as they round, run: {accept}"
        )
    failure = None if limit is None else cfs.failure(limit, way_out)
    gates = [Gate("cfs", "Relative CFS before forcing", cfs.relative_cfs, limit, failure)]
    if limit is None and record["forcing"]:
        forcing = Forcing(**record["forcing"])
        measures = "Share of the divergence that forcing added"
        gates.append(Gate("forcing", measures, forcing.cost, MAX_FORCING_COST, forcing.failure(way_out)))
    return gates


def _drop(run: Run, record: Record, limit: float) -> Gate:
    verdicts = [verdict_on(run, record, name) for name in exported_models(record)]
    drops, measures = [x.drop for x in verdicts if x.drop is not None], f"Points of {verdicts[0].figure} lost"
    if len(drops) < len(verdicts):
        return Gate("drop", measures, None, limit, f"--max-drop cannot be judged. {verdicts[0].text} Give more inputs.")
    failure = (
        f"The exported model loses {max(drops):.2f} points of {verdicts[0].figure}, above --max-drop {limit:g}. "
        "The files are kept. More bytes or more time would lose less."
    )
    return _at_most("drop", measures, max(drops), limit, failure)


def _target(run: Run, record: Record, limit: float) -> Gate:
    """The train inputs that were set apart chose the size. The validation inputs count beyond their margin of error."""
    found, verdict = run.stages["train"]["target"], verdict_on(run, record)
    lost, inputs = found["lost"], f"{found['inputs']} held-out train inputs"
    if verdict.drop is not None and verdict.drop - (verdict.margin or 0) > limit >= lost:
        lost, inputs = verdict.drop, "the validation inputs"
    failure = (
        f"TARGET MISSED: on {inputs} it loses {lost:.1f} points, above --target-drop {limit:g}. The files are kept. "
        "Give a lower target to aim with, or --max-download."
    )
    return _at_most("target", "Points lost against --target-drop", lost, limit, failure)


def _exported(run: Run, record: Record) -> list[Gate]:
    errors = {name: x["parity_error"] for name, x in record["models"].items() if x["parity_error"] is not None}
    name, most = max(errors, key=errors.__getitem__), run.stages["pack"]["parity_limit"] or PARITY
    failure = (
        f"The {name} file's outputs differ from torch's by {errors[name]:.3g} of their range, above {most:.2g}. "
        f"Do not ship it. If the file was changed, write it again: {command('export', run.folder, '--format', name)}"
    )
    gates = [_at_most("parity", "The files' error against torch", errors[name], most, failure)]
    for device, result in record["devices"].items():
        failure = f"The {device} export does not give the host's result. Do not ship it: export it again."
        value, limit = result.get("error", float(not result["matches"])), result.get("limit", 0)
        gates.append(Gate(device, f"The {device} export's error", value, limit, None if result["matches"] else failure))
    if run.config.max_drop is not None:
        gates.append(_drop(run, record, run.config.max_drop))
    if run.config.target_drop:
        gates.append(_target(run, record, run.config.target_drop))
    return gates


def gates_of(run: Run, stage: str) -> list[Gate]:
    judge = {"load": baseline_gates, "verify": _constraint, "validate": _exported}.get(stage)
    return judge(run, run.stages[stage]) if judge and stage in run.stages else []
