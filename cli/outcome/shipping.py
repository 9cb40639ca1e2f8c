"""The end of every report: which file to ship, and which command to try next."""

from cbp_compress.cli.outcome.advice import as_download, size_for_half_the_loss
from cbp_compress.cli.show.figures import cost_in_words, size
from cbp_compress.command_lines import command
from cbp_compress.data.outputs import VALUES
from cbp_compress.pipeline.folder import Run
from cbp_compress.store import Record
from cbp_compress.tasks.spans import SPANS

_USES = {
    "cbp": "For the smallest download, ship model.cbp ({size}), which {unpack} into model.onnx where it arrives.",
    "web": "For a page, ship the folder web/, whose model.cbp has {size}.",
    "c": "For an app in C, ship the folder c/, whose model.cbp has {size}.",
    "onnx": "For onnxruntime, ship model.onnx ({size}).",
    "onnx-plain": "For other importers of ONNX, ship model-plain.onnx ({size}).",
    "hub": "For transformers.js or sentence-transformers, ship the folder hub/, whose model has {size}.",
    "mcu": "For firmware, build the folder mcu/. It reads its weights in place, so there the model has {size}.",
}
_FOLDER_USES = _USES | {
    "cbp": "Ship model.cbp ({size}), which {unpack} into the whole folder that transformers.js loads.",
    "onnx": "model.onnx ({size}) is the same model as one graph, and needs the run's tokenizer.json.",
    "hub": "The folder hub/ is what model.cbp unpacks to.",
}


def smallest_file(run: Run) -> Record:
    formats = run.stages["export"]["formats"]
    file: Record = min((x for name, x in formats.items() if name in _USES), key=lambda each: each["bytes"])
    return {"path": file["path"], "bytes": file["bytes"]}


def _measured(validated: Record, name: str) -> str:
    """What it takes to run that format, as far as that was measured."""
    costs, device = validated["costs"], validated["devices"].get(name, {})
    if cost := costs.get("int8" if name == "c" and "int8" in costs else "onnx" if name == "hub" else name):
        return f" One input takes {cost_in_words(cost)}."
    memory = device.get("memory_bytes") or device.get("ram")
    return f" It takes {size(memory)} of memory." if memory else ""


def what_to_ship(run: Run, gates: Record) -> list[str]:
    if failed := [name for name, gate in gates.items() if not gate["passed"]]:
        return [f"Ship nothing yet: the {' and the '.join(failed)} gate failed."]
    formats, lines = run.stages["export"]["formats"], []
    unpack = "the folder unpack/ turns" if "unpack" in formats else "the decoders of --format unpack turn"
    validated = run.stages.get("validate") or {"costs": {}, "devices": {}}
    is_a_folder = any(map(run.stages["load"].get, ("generation", "sound")))
    for name in (name for name in _USES if name in formats):
        gzipped = f", or {size(count)} gzipped" if (count := formats[name].get("gzipped_bytes")) else ""
        use = (_FOLDER_USES if is_a_folder else _USES)[name].format(
            size=size(formats[name]["bytes"]) + gzipped, unpack=unpack
        )
        lines.append(use + _measured(validated, name))
    if cost := validated["costs"].get("float"):
        lines.append(f"In onnxruntime, the float model takes {cost_in_words(cost)}. All ran on one thread here.")
    if run.config.has_limit and not any(file["path"].endswith(".cbp") for file in formats.values()):
        lines.append("The size that you gave is that of model.cbp, which this run has not exported.")
    if run.stages["load"]["text"] and not is_a_folder and formats.keys() - {"web", "hub"}:
        lines.append("The run's tokenizer.json must go beside the model.")
    return lines


def next_command(run: Run, gates: Record, has_large_loss: bool) -> str:
    failed, loaded = {name for name, gate in gates.items() if not gate["passed"]}, run.stages["load"]
    if failed & {"cfs", "forcing"}:
        return command("verify", run.folder, "--max-cfs", f"{1.01 * gates['cfs']['value']:.3g}")
    formats, packed = run.stages["export"]["formats"], run.stages["pack"]["bytes"]
    if failed & {"parity", "web", "mcu", "unpack"}:
        return command("export", run.folder, *(f"--format={name}" for name in formats))
    if failed or has_large_loss:
        return as_download(run, (size_for_half_the_loss(run) or 2 * packed) if run.config.is_coded else packed)
    if not run.stages["validate"]["data"]:
        return command("validate", run.folder, "--data", "YOUR_DATA")
    if run.config.has_limit and not any(file["path"].endswith(".cbp") for file in formats.values()):
        return command("export", run.folder, "--format", "cbp")
    runnable = [formats[name]["path"] for name in ("cbp", "onnx", "web", "onnx-plain", "c") if name in formats]
    if runnable and loaded["output"] != VALUES and not loaded["arrays"]:
        is_beside_its_tokenizer = not loaded["text"] or runnable[0] != "c/model.cbp"
        if is_beside_its_tokenizer:
            item = "AUDIO" if loaded.get("sound") else "A sentence." if loaded["text"] else "IMAGE"
            return command(
                "predict", run.folder / runnable[0], "A question?\tIts context." if loaded["output"] == SPANS else item
            )
    return command("validate", run.folder, "--data", "OTHER_DATA")
