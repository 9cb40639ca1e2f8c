"""What kind of data a path holds."""

from pathlib import Path

from cbp_compress.data.folders.array_files import ArrayData, array_files
from cbp_compress.data.folders.call_files import CallData
from cbp_compress.data.folders.clip_files import ClipData, is_clip_data
from cbp_compress.data.folders.splits import ARCHIVES, Data
from cbp_compress.data.folders.text_files import TextData, is_text_data
from cbp_compress.errors import InputError
from cbp_compress.files import StrPath
from cbp_compress.progress import Report

AnyData = Data | TextData | ArrayData | CallData | ClipData

_ADVICE = {
    ".npy": "Save the array with numpy.savez, which gives an .npz file.",
    **dict.fromkeys((".xls", ".xlsx", ".ods"), "Save the sheet as CSV, in UTF-8."),
}
_KINDS = (
    "Give a folder of images or of recordings; texts as .txt, .csv, .tsv, .json or .jsonl; images as .parquet; "
    "or arrays as .npz."
)


def find_data(path: StrPath, labels: StrPath | None, report: Report, *, training: bool, column: str | None) -> AnyData:
    root, labels = Path(path), None if labels is None else Path(labels)
    if array_files(root):
        if labels or column:
            flag = "--labels" if labels else "--label-column"
            raise InputError(f"{flag} is not for arrays. Save their classes beside them, as an array named labels.")
        return ArrayData.find(root, report, training=training)
    if is_clip_data(root):
        if labels:
            raise InputError("--labels is for images. Put the transcripts in a metadata.csv beside the recordings.")
        return ClipData.find(root, report, training=training, column=column)
    if is_text_data(root):
        if labels:
            raise InputError("--labels is for images. Put the texts' classes in a column beside them.")
        return TextData.find(root, report, training=training, column=column)
    if root.is_file() and (suffix := root.suffix.lower()) not in (".parquet", *ARCHIVES):
        raise InputError(f"{root} is of no kind that --data takes. {_ADVICE.get(suffix, _KINDS)}")
    return Data.find(root, labels, report, training=training, column=column)
