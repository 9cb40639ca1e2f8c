"""Speech and language models from their folders to transformers.js. Each task has one run, which its tests share."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
import transformers
from helpers import ROOT, SAMPLES, needs
from text_models import WORDS, sentences
from writing_models import ctc_model, language_model, sound, text_to_text, whisper, write_clips

from cbp_compress.cli.main import main
from cbp_compress.data.rough_sound import ROUGH
from cbp_compress.data.sources.clips import OTHER_LANGUAGES, TIMESTAMPS
from cbp_compress.data.sources.prompts import CHATS, OTHER_TASKS
from cbp_compress.exporters import Predictor, costs, load_cbp

MODULES = ROOT / "tests/js/node_modules"
PROMPT, SIZE = "len fit ba", 22_000
SPEECH, TOKENS = "automatic-speech-recognition", {"max_new_tokens": 9, "do_sample": False}
# By model: its pipeline in transformers.js, that one's options, the same for predict, and what the data does not show.
TASKS = {
    whisper: (SPEECH, {"language": "de"}, ["--language", "DE"], {ROUGH, TIMESTAMPS, OTHER_LANGUAGES}),
    ctc_model: (SPEECH, {}, [], {ROUGH}),
    language_model: ("text-generation", TOKENS | {"return_full_text": False}, ["--max-tokens", 9], {CHATS}),
    text_to_text: ("text2text-generation", TOKENS, ["--max-tokens", 9], {OTHER_TASKS}),
}


def only(*makers):
    return pytest.mark.parametrize("run", [grouped(x) for x in makers], indirect=True)


def grouped(make):
    return pytest.param(make, marks=pytest.mark.xdist_group(make.__name__), id=make.__name__)


@pytest.fixture(scope="session")
def runs():
    return {}


@pytest.fixture
def run(request, runs, tmp_path_factory, nothing_expanded, monkeypatch):
    """The maker of its model, and the folder that has m, the run r and an input."""
    if (make := request.param) not in runs:
        make((folder := tmp_path_factory.mktemp("writing")) / "m")
        write_clips(folder / "clips", 20)
        (folder / "texts.txt").write_text("\n".join(sentences(100)))
        data = folder / ("clips" if TASKS[make][0] == SPEECH else "texts.txt")
        size = SIZE * (1 + (make is whisper) / 4)
        words = ["quantize", folder / "m", "--data", data, "--max-download", int(size), "--steps", 2, "--fit", 32]
        monkeypatch.setattr(costs, "onnx_cost", lambda model, inputs: costs.Cost(1.0, None))
        with pytest.raises(SystemExit) as stop:
            main([*map(str, words), "--out", str(folder / "r"), *(f"--format={x}" for x in ("cbp", "hub", "unpack"))])
        assert stop.value.code == 0 and (folder / "r/model.cbp").stat().st_size <= size
        runs[make] = folder
    return make, runs[make]


def predicted(cli, folder, given, *flags):
    (found,) = cli("predict", folder / "r/model.cbp", given, *flags, "--json").json["predictions"]
    return found


def an_input(run):
    return run[1] / "clips/0.wav" if TASKS[run[0]][0] == SPEECH else PROMPT


@only(*TASKS)
def test_the_verdict_is_on_what_the_file_writes(run):
    summary, report = json.loads((run[1] / "r/summary.json").read_text()), (run[1] / "r/report.html").read_text("utf-8")
    true, own = (summary["models"][name] for name in ("float", "cbp"))
    if run[0] is not ctc_model:
        assert true["divergence"] == pytest.approx(0, abs=1e-6) and 0 < own["divergence"] < 0.5 and own["written"] > 1
    if TASKS[run[0]][0] == SPEECH:
        assert true["words_unlike_float"] == 0 and summary["verdict"]["drop"] == own["words_unlike_float"]
    assert summary["beyond_the_data"].keys() == TASKS[run[0]][3]
    for about, figures in summary["beyond_the_data"].items():
        figure = "words_unlike_float" if run[0] is ctc_model else "divergence"
        assert figures["exported"][figure] > 0 and about in summary["verdict"]["text"]
    assert "The exported one" in report and summary["gates"]["unpack"]["passed"]


@pytest.mark.skipif(not MODULES.is_dir(), reason="tests/js has no node_modules")
@only(*TASKS)
def test_transformers_js_writes_what_predict_does(cli, run):
    needs("node")
    (task, options, flags, _), folder, given = TASKS[run[0]], run[1], an_input(run)
    shutil.copytree(folder / "r/unpack", "unpack"), shutil.copy(folder / "r/model.cbp", ".")
    Path("node_modules").symlink_to(MODULES)
    (example,) = re.findall(r"^```js\n(.*?)^```", (ROOT / "docs/generation.md").read_text("utf-8"), re.M | re.S)
    argument = f"Float32Array.from({soundfile.read(given)[0].tolist()})" if task == SPEECH else json.dumps(given)
    Path("write.mjs").write_text(f"""
import {{ readFileSync }} from "node:fs";
globalThis.fetch = async (name) => new Response(readFileSync(name)); // the site's files, and no network
env.cacheDir = "cache";
{example.replace(SPEECH, task)}
const [found] = [await model({argument}, {json.dumps(options)})].flat();
console.log(JSON.stringify(found.text ?? found.generated_text));""")
    theirs, ours = json.loads(subprocess.check_output(["node", "write.mjs"])), predicted(cli, folder, given, *flags)
    assert theirs.split() == ours.get("transcript", ours.get("completion")).split()
    assert len(theirs) > 5


@only(*TASKS)
def test_the_file_alone_predicts_without_torch_or_transformers(cli, run):
    shutil.copy(run[1] / "r/model.cbp", ".")
    script = (
        "import sys; sys.modules.update(torch=None, transformers=None); import cbp_compress.cli.main as m; m.main()"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, "predict", "model.cbp", an_input(run), "--json"])
    assert json.loads(printed)["predictions"] == [predicted(cli, run[1], an_input(run))]


@only(whisper, ctc_model)
def test_transcripts_count_the_word_errors(cli, run):
    shutil.copytree(run[1] / "clips", "clips", ignore=lambda _, names: set(names) - {"0.wav", "1.wav"})
    said = [predicted(cli, run[1], f"clips/{n}.wav")["transcript"] for n in range(2)]

    def errors(*texts):
        rows = (json.dumps({"file_name": f"{n}.wav", "text": text}) for n, text in enumerate(texts))
        Path("clips/metadata.jsonl").write_text("\n".join(rows))
        return cli("validate", run[1] / "r/model.cbp", "--data", "clips", "--json").json["word_errors"]

    assert errors(*said) == 0 < errors(said[0], said[1] + " and more") < 100


@only(whisper)
def test_a_long_recording_is_transcribed_to_its_end(cli, run):
    parts = [np.r_[sound(0.6, seed=n), np.zeros(3200)] for n in range(4)]
    soundfile.write("long.flac", np.concatenate(parts), 16000)
    windows = list(load_cbp(run[1] / "r/model.cbp").metadata.sound.windows(Path("long.flac")))
    for number, window in enumerate(windows):
        soundfile.write(f"{number}.flac", soundfile.read("long.flac", start=window.start, stop=window.end)[0], 16000)
    each = [predicted(cli, run[1], f"{number}.flac")["transcript"] for number in range(len(windows))]
    assert len(each) > 3 and predicted(cli, run[1], "long.flac")["transcript"] == " ".join(each)


@only(language_model)
def test_a_chat_is_in_the_models_template_and_a_cut_is_told(cli, run):
    tokenizer = transformers.AutoTokenizer.from_pretrained(run[1] / "m")
    text = tokenizer.apply_chat_template(
        [{"role": "user", "content": "ba"}], tokenize=False, add_generation_prompt=True
    )
    chat = predicted(cli, run[1], "ba", "--chat", "--max-tokens", 5)
    assert chat["completion"] == predicted(cli, run[1], text, "--max-tokens", 5)["completion"]
    assert chat["completion"] != predicted(cli, run[1], "ba", "--max-tokens", 5)["completion"]
    assert "after 5 tokens" in chat["cut"]
    assert "Give from 1 to 47" in cli("predict", run[1] / "r/model.cbp", " ".join(WORDS), code=2).err


@only(language_model)
def test_the_figures_are_the_librarys(cli, run):
    shutil.copytree(run[1] / "r", "r"), Path("other.txt").write_text("\n".join(texts := sentences(5, 9)))
    models = cli("validate", "r", "--data", "other.txt", "--json").json["models"]
    true, own = transformers.AutoModelForCausalLM.from_pretrained(run[1] / "m"), Predictor("r/model.cbp")
    rows = [torch.tensor([x]) for x in transformers.AutoTokenizer.from_pretrained(run[1] / "m")(texts).input_ids]
    p = torch.cat([true(x).logits[0, :-1] for x in rows]).detach().log_softmax(1)
    q = torch.cat([torch.from_numpy(own(x.numpy())[0, :-1]) for x in rows]).log_softmax(1)
    perplexity = torch.nn.functional.nll_loss(p, torch.cat([x[0, 1:] for x in rows])).exp()
    assert models["float"]["perplexity"] == pytest.approx(float(perplexity), 1e-4)
    assert models["cbp"]["divergence"] == pytest.approx(float((p.exp() * (p - q)).sum(1).mean()), 1e-3)


@only(language_model, text_to_text)
def test_a_tied_table_is_stored_once_and_stays_packed(run):
    model = load_cbp(run[1] / "r/model.cbp")
    rows = json.loads((run[1] / "m/config.json").read_text())["vocab_size"]
    assert sum(x.shape == (rows, 32) for x in model.tensors.values()) == 1
    assert all(b"MatMulNBits" in x.read_bytes() for x in (run[1] / "r/hub/onnx").glob("[dm]*.onnx"))


@only(whisper, language_model)
def test_what_has_no_part_is_refused(cli, run):
    file, flag = run[1] / "r/model.cbp", ["--chat"] if run[0] is whisper else ["--language", "de"]
    assert flag[0] in cli("predict", file, an_input(run), *flag, code=2).err
    assert "C runtime" in cli("predict", file, an_input(run), "--engine", "c", code=2).err
    if run[0] is whisper:
        assert "Give a code such as" in cli("predict", file, an_input(run), "--language", "xx", code=2).err
        assert "cannot be read as sound" in cli("predict", file, run[1] / "texts.txt", code=2).err


def test_a_stored_file_still_writes_the_same(cli):
    stored = json.loads((SAMPLES / "v4-speech.json").read_text("utf-8"))
    soundfile.write("a.wav", sound(0.8), 16000, "FLOAT")
    assert cli("predict", SAMPLES / "v4-speech.cbp", "a.wav", "--json").json["predictions"] == stored["predictions"]
