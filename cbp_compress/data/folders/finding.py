"""What kind of data a path holds."""

from pathlib import Path

from cbp_compress.data.folders.array_files import ArrayData, array_files
from cbp_compress.data.folders.splits import Data
from cbp_compress.data.folders.text_files import TextData, is_text_data
from cbp_compress.progress import Report

AnyData = Data | TextData | ArrayData


def find_data(root: Path, labels: Path | None, report: Report, *, training: bool, column: str | None) -> AnyData:
    if labels is None and array_files(root):
        return ArrayData.find(root, report, training=training)
    if labels is None and is_text_data(root):
        return TextData.find(root, report, training=training, column=column)
    return Data.find(root, labels, report, training=training, column=column)
