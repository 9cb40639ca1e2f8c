"""What earlier releases stored, brought to today's form as it is read. No other code knows of their run folders.

The .cbp file and the ONNX metadata are not here: each later version only adds to them, so their readers take all.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from cbp_compress.data.texts import ABSENT_TOKENS
from cbp_compress.method.schemes import Scheme, parse_scheme

if TYPE_CHECKING:
    from cbp_compress.method.layer_plan import PlannedLayer

RUN_VERSION, STATE_VERSION = 4, 3  # of a run folder, and of CBP.state_dict()
UNKNOWN = "?"  # the fingerprint of a file that the earlier release did not watch

_Data = dict[str, Any]

# What each stage could leave in a folder of version 3.
_FILES = {
    "load": ("float.pt", "network.bin", "example.npz", "float-classes.npz", "tokenizer.json", "library-files.json"),
    "train": ("plan.json", "synthetic.npz", "training.pt", "fit-parts"),
    "verify": ("trained.pt", "trained-classes.npz"),
    "pack": ("packed.bin", "float.bin", "reference.npz"),
    "export": (
        *("model.onnx", "model.cbp", "model-plain.onnx", "ranges.json"),
        *("c/model.cbp", "web/model.cbp", "mcu/model.cbp", "hub/onnx/model.onnx"),
    ),
    "validate": ("summary.json", "report.html"),
}
# What a stage's record meant where it lacks a key.
_UNSAID: dict[str, _Data] = {
    "load": {
        **dict.fromkeys(("commit", "output_name", "text", "inputs", "arrays", "calls", "sizes")),
        **dict.fromkeys(("preprocessing_hint", "assumed_preprocessing")),
        **dict.fromkeys(("unread", "quantities", "warnings", "doubts", "notes"), ()),
        **{"task": "image classification", "output": "logits", "config": {}, "tokenizer_crc32": 0, "rate": 0},
        **{"batch_first": True, "whole_queries": False},
    },
    "train": {"tuning_steps": 0, "fit": 0, "held_out": {}, "choice": {}, "target": None, "repeat": None, "passes": []},
    "verify": {"forcing": None, "changing": None},
    "pack": {"parity_limit": None},
    "validate": {"noun": "images", "costs": {}, "devices": {}, "notes": (), "absent_tokens": None},
}
_FORMER_MAX_CFS = 0.05
_FORMER_LARGE_BATCH, _FORMER_SMALL_IMAGE = 32, 64


def _record(stage: str, record: _Data, settings: _Data) -> _Data:
    record = _UNSAID.get(stage, {}) | record
    if stage == "load" and (sizes := record["sizes"]):  # its scales had 16 or 32 bits
        base, precision = sizes["base"] + 4 * sizes.get("tensors", 0), 13 if sizes["scale_type"] == "float16" else 23
        return record | {"sizes": {"base": base, "ranges": sizes["ranges"], "precision": precision}}
    if stage == "train":
        was_beaten = record["held_out"].get("fitted", math.inf) < record["held_out"].get("trained", 0)
        seen = record["steps"] * record["batch_size"]
        return {"discarded_steps": [0, record["steps"]] if was_beaten else None, "images": seen} | record
    return {"is_own_data": record["data"] == settings["data"]} | record if stage == "validate" else record


def manifest(data: _Data) -> _Data:
    """run.json. Versions 1 and 2 have the keys of version 3, or fewer."""
    if data["version"] == RUN_VERSION:
        return data
    settings, stages = data["settings"], data["stages"]
    # A finished stage lists its files. The stage that was under way had begun to write its own.
    under_way = next((stage for stage in _FILES if stage not in stages), "validate")
    owned = {*(name for record in stages.values() for name in record["files"]), *_FILES[under_way], *_FILES["validate"]}
    unwatched = dict.fromkeys(("model's configs or tokenizer", "external data", "hub's commit"), UNKNOWN)
    commit = {"hub's commit": stages["load"]["commit"]} if stages.get("load", {}).get("commit") else {}
    # The default was stored as if it had been chosen.
    max_cfs = None if settings["max_cfs"] == _FORMER_MAX_CFS else settings["max_cfs"]
    # Even levels were spelled out if the user had done so.
    layers = (item.rpartition("=") for item in settings["layer"])
    schemes = {
        "scheme": parse_scheme(settings["scheme"]).name,
        "layer": [f"{x}={parse_scheme(y).name}" for x, _, y in layers],
    }
    return data | {
        "settings": settings | {"max_cfs": max_cfs} | schemes,
        "sources": unwatched | commit | data["sources"],
        "stages": {stage: _record(stage, record, settings) for stage, record in stages.items()},
        "owned": sorted(owned),
    }


def training_plan(plan: _Data, recipe: str, loaded: _Data) -> _Data:
    """plan.json. Version 1 held neither the fit's size nor the batch's, which was the same on every machine."""
    is_large = recipe == "fast" and (loaded["preprocessing"] or {"size": 0})["size"] > _FORMER_SMALL_IMAGE
    return {"fit": plan.get("effort"), "batch_size": _FORMER_LARGE_BATCH if is_large else None} | plan


def fit_part(saved: _Data) -> _Data:
    """One of the files in fit-parts/."""
    return {"ends_stage": False, "alone": False, "trained": True} | saved


def training_state(saved: _Data) -> _Data:
    """training.pt. Version 1 had fixed its steps, and so has no seconds `spent`."""
    layers, before = saved["cbp"]["layers"], saved.get("fitted")
    if before and "latents" not in before:  # the weights were on their levels
        latents = {key: (before["model"][key] / x["scale"]).nan_to_num(1, 1, -1) for key, x in layers.items()}
        saved = saved | {"fitted": before | {"latents": latents}}
    unsaid = dict.fromkeys(("spent", "tuning", "fitted", "discarded", "spare_bytes"))
    unsaid |= {"pace": {"planned": saved["cbp"]["schedule"]["steps"]}, "finished": bool(saved.get("held_out"))}
    notes = {"choice": {}, "rebased": {}, "cuts": (), "fit_inputs": 0, "passes": []} | saved.get("notes", {})
    return unsaid | {"recent": [], "unreadable": [], "held_out": {}} | saved | {"notes": notes}


def descent_state(state: Mapping[str, Any]) -> _Data:
    """CBP.state_dict(). In version 1, `fast` had no window in its forward pass and another optimizer. It goes on with
    the window closed, and Adam starts afresh. A `paper` run that began with the published rates keeps them."""
    if state["schedule"]["recipe"] == "paper" and state["rule"]:
        state = {**state, "rule": {"adapts": False} | state["rule"]}
    is_first_fast = state["version"] == 1 and state["schedule"]["recipe"] == "fast"
    return {"marks": {}, **state} | ({"rule": {"opening": 0.0}} if is_first_fast else {})


def plan_of_state(plan: Sequence["PlannedLayer"], state: Mapping[str, Any]) -> list["PlannedLayer"]:
    """Version 1 knew only plain layers, so it left the others float32 and kept other ends. Version 2 left a table
    float32 unless a pattern named it."""
    levels = state["schedule"]["levels"]
    if state["version"] == 2:
        return [x for x in plan if x.kind != "table" or x.key in levels or x.pinned or not x.scheme]
    if state["version"] > 2 or all(x.kind == "plain" for x in plan):
        return list(plan)
    return [replace(x, scheme=Scheme(levels[x.key]) if x.key in levels else None) for x in plan if x.kind == "plain"]


def plan_of_run(plan: Sequence["PlannedLayer"], loaded: _Data, widths: Mapping[str, str]) -> list["PlannedLayer"]:
    """The tables take part only if they did when the run was loaded, and when its `widths` were chosen."""
    names = {f"{layer['name']}.weight" for layer in loaded["layers"]}
    return [x for x in plan if x.kind != "table" or (x.key in names and (x.key in widths or not widths))]


def has_codes(trained: Mapping[str, Any]) -> bool:
    """trained.pt. Up to version 3 it was a float32 state dict, and the codes must then be taken from training.pt."""
    return any(":" in key for key in trained)


def what_batches_are_about(arrays: dict[str, Any]) -> list[str]:
    """Takes that out of them. Until it was stored, there were only texts of absent tokens."""
    return list(map(str, arrays.pop("about", [ABSENT_TOKENS] * len(arrays))))
