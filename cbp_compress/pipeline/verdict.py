"""What the exported model lost, and what had no part in it, from the stages' records."""

from cbp_compress.data.texts import ABSENT_TOKENS
from cbp_compress.pipeline.config import Config
from cbp_compress.pipeline.folder import Run
from cbp_compress.store import Record
from cbp_compress.tasks.task import Verdict


def exported_models(validated: Record) -> list[str]:
    return [name for name in validated["models"] if name not in ("float", "trained")]


def judged_model(validated: Record) -> str:
    """The one row that the verdict and the summary's figures are of: that with 8-bit activations, if there is one."""
    return "int8" if "int8" in validated["models"] else exported_models(validated)[0]


def verdict_on(run: Run, validated: Record, name: str | None = None) -> Verdict:
    task, models, inputs = run.task, validated["models"], f"{validated['images']} {validated['noun']}"
    verdict = task.verdict(models["float"], models[name or judged_model(validated)], inputs)
    for inputs, figures in ({ABSENT_TOKENS: validated["absent_tokens"]} | validated.get("beyond_the_data", {})).items():
        if figures:
            words, is_ruined = task.beyond_the_data(figures["float"], figures["exported"], inputs)
            verdict = verdict.adding(f"On {inputs}: {words}.", is_ruined)
    return verdict


def discarded_note(config: Config, trained: Record) -> str | None:
    """Where --lr has left no trace in the files. `trained` is the train stage's record."""
    if not (config.lr and trained["discarded_steps"] and trained["discarded_steps"][1] == trained["steps"]):
        return None
    return f"CBP's steps at --lr {config.lr:g} did not help, so the files hold the weights from before them."
