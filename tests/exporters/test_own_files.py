import pytest

from cbp_compress import InputError
from cbp_compress.exporters import save_c
from cbp_compress.exporters.own_files import write_export


def test_a_users_own_file_stops_the_export_before_anything_is_written(packed, tmp_path):
    (tmp_path / "main.c").write_text("mine")
    with pytest.raises(InputError, match=r"main\.c of your own"):
        save_c(packed, tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"main.c": "mine"}


def test_an_edited_file_stays_until_the_export_has_something_new_for_it(tmp_path):
    write_export(tmp_path, {"main.c": b"example", "cbp.h": b"1", "model.cbp": b"a"}, "cbp.h")
    (tmp_path / "main.c").write_text("mine")
    write_export(tmp_path, {"main.c": b"example", "cbp.h": b"2", "model.cbp": b"b"}, "cbp.h")
    assert [(tmp_path / name).read_text() for name in ("main.c", "cbp.h", "model.cbp")] == ["mine", "2", "b"]
    with pytest.raises(InputError, match=r"main\.c of your own"):
        write_export(tmp_path, {"main.c": b"a better example", "model.cbp": b"c"}, "cbp.h")


def test_an_export_of_an_earlier_release_is_set_aside(tmp_path):
    for name in ("main.c", "cbp.h", "model.cbp"):
        (tmp_path / name).write_text("old")
    with pytest.warns(UserWarning, match="before-upgrade"):
        write_export(tmp_path, dict.fromkeys(("main.c", "cbp.h", "model.cbp"), b"new"), "cbp.h")
    assert [(tmp_path / name).read_text() for name in ("main.c", "before-upgrade/main.c")] == ["new", "old"]
