"""The four gates, each judged from a stage's record and today's limits."""

from dataclasses import dataclass

from cbp_compress.cli.run.folder import Record, Run
from cbp_compress.cli.show.command_lines import command
from cbp_compress.data.outputs import class_count
from cbp_compress.method.cfs import CFS, LayerCFS
from cbp_compress.packing.parity import PARITY


@dataclass(frozen=True)
class Gate:
    name: str
    value: float
    limit: float
    failure: str | None

    def to_json(self) -> Record:
        return {"value": self.value, "limit": self.limit, "passed": self.failure is None, "failure": self.failure}


def _baseline(run: Run, record: Record) -> list[Gate]:
    top1, chance = record["top1"], 100 / class_count(record["outputs"])
    if top1 is None:
        return []
    limit = run.settings.min_baseline
    limit = chance + (100 - chance) / 10 if limit is None else limit
    failure = (
        f"The float model scores {top1:.2f}%, below {limit:.3g}% (chance is {chance:.3g}%). Likely causes: other "
        "preprocessing (--size, --resize, --no-crop, --mean, --std, --bgr), "
        "classes in another order (--classes), the wrong --arch, "
        "or untrained weights. --min-baseline 0 goes on anyway."
    ) + (f" {hint}" if (hint := record.get("preprocessing_hint")) else "")
    return [Gate("baseline", top1, limit, failure if top1 < limit else None)]


def _cfs(run: Run, record: Record) -> list[Gate]:
    cfs, limit = CFS.of([LayerCFS(**layer) for layer in record["layers"]]), run.settings.max_cfs
    accept = command("verify", run.folder, "--max-cfs", f"{cfs.relative_cfs * 1.01:.3g}")
    way_out = (
        "The training is kept. To use the weights as they round, give the same command a higher --max-cfs, "
        f"or run: {accept}\nTo train longer, give a larger budget and another --out."
    )
    return [Gate("cfs", cfs.relative_cfs, limit, cfs.failure(limit, way_out))]


def _exported(run: Run, record: Record) -> list[Gate]:
    files = {name: model for name, model in record["models"].items() if model["parity_error"] is not None}
    name = max(files, key=lambda each: files[each]["parity_error"])
    error = files[name]["parity_error"]
    failure = (
        f"The {name} file's logits differ from torch's by {error:.3g} of their range, above {PARITY:g}. "
        f"Do not ship it. If the file was changed, write it again: {command('export', run.folder, '--format', name)}"
    )
    gates = [Gate("parity", error, PARITY, failure if error > PARITY else None)]
    for device, result in record.get("devices", {}).items():
        failure = f"The {device} export does not give the host's result. Do not ship it: export it again."
        gates.append(Gate(device, float(not result["matches"]), 0, None if result["matches"] else failure))
    limit, before = run.settings.max_drop, record["models"]["float"]["top1"]
    if limit is not None and before is not None:
        drop = round(before - min(m["top1"] for n, m in record["models"].items() if n not in ("float", "trained")), 9)
        failure = (
            f"The exported model loses {drop:.2f} points of top-1, above --max-drop {limit:g}. The files are kept. "
            "--target-drop finds the smallest download within such a limit."
        )
        gates.append(Gate("drop", drop, limit, failure if drop > limit else None))
    return gates


def gates_of(run: Run, stage: str) -> list[Gate]:
    judge = {"load": _baseline, "verify": _cfs, "validate": _exported}.get(stage)
    return judge(run, run.stages[stage]) if judge and stage in run.stages else []
