"""A small model of each task, for the simulated GPU and for a real one."""

from pathlib import Path

import numpy as np
import torch
import transformers
from onnx_graphs import build
from text_models import bert, sentence_model, sentences
from torch import nn
from writing_models import ctc_model, language_model, sound, text_to_text, whisper, write_clips


def texts():
    Path("texts.txt").write_text("\n".join(sentences(60)))
    return "texts.txt"


def pairs():
    Path("pairs.csv").write_text("question,context\n" + "".join(map("{},{}\n".format, sentences(60), sentences(60, 1))))
    return "pairs.csv"


def clips():
    write_clips("clips", 12)
    return "clips"


TASKS = {
    "speech": (whisper, clips),
    "ctc": (ctc_model, clips),
    "language": (language_model, texts),
    "text to text": (text_to_text, texts),
    "spans": (lambda x: bert(transformers.BertForQuestionAnswering, x), pairs),
    "embeddings": (lambda x: sentence_model(x, "Transformer", "Pooling"), texts),
    "tokens": (lambda x: bert(transformers.BertForTokenClassification, x), texts),
    "scores": (lambda x: bert(transformers.BertForSequenceClassification, x, num_labels=1), pairs),
}


def onnx_file_and_arrays():
    text = """g (float[n,3,6,6] x) => (float[n,4,6,6] y) {
        a = Conv(x, w1)  r = Relu(a)  c = Conv(r, w2)  d = Relu(c)  y = Conv(d, w3) }"""
    Path("m.onnx").write_bytes(build(text, w1=(16, 3, 1, 1), w2=(16, 16, 1, 1), w3=(4, 16, 1, 1)).SerializeToString())
    np.savez("a.npz", x=np.random.default_rng(0).standard_normal((200, 3, 6, 6), np.float32))
    return "m.onnx", "a.npz"


class Detector(nn.Sequential):
    """In YOLOv8's layout."""

    def forward(self, x):
        y = torch.cat([super(Detector, self).forward(x[..., ::n, ::n]).flatten(2) for n in (8, 16, 32)], 2).sigmoid()
        return torch.cat([64 * y[:, :4], y[:, 4:]], 1)


def detector():
    torch.manual_seed(0)
    return Detector(nn.Conv2d(3, 8, 1), nn.Conv2d(8, 8, 1), nn.Conv2d(8, 6, 1)), [torch.rand(40, 3, 64, 64)]


def denoiser():
    torch.manual_seed(0)
    model = nn.Sequential(*(nn.Conv1d(a, b, 3, bias=False) for a, b in ((1, 8), (8, 8), (8, 1))), nn.Flatten())
    return model, [torch.tensor(np.float32([[sound(0.6, seed=n)] for n in range(40)]))]


MODULES = {"boxes": detector, "spectr": denoiser}  # by a word of their verdicts
