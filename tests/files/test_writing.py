import csv

import pandas as pd
import pytest

from torch_polo.files import atomic_write, write_csv


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, failure):
    path = tmp_path / "model.polo"
    path.write_text("old")
    with pytest.raises(failure), atomic_write(path) as temporary:
        temporary.write_text("half")
        raise failure
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_replacing_keeps_links_and_permissions(tmp_path):
    path, link = tmp_path / "a", tmp_path / "link"
    path.write_text("old")
    path.chmod(0o600)
    link.symlink_to(path)
    with atomic_write(link) as temporary:
        temporary.write_text("new")
    assert (path.read_text(), path.stat().st_mode & 0o777, link.is_symlink()) == (
        "new",
        0o600,
        True,
    )


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent does not exist"):
        write_csv(pd.DataFrame(), tmp_path / "absent" / "a.csv")


@pytest.mark.parametrize("dtype", [object, str, "category"])
def test_csv_cells_stay_text(tmp_path, dtype):
    names = ["=1+1", "@SUM(A1)", " +cmd", "-binds->", 'a"b', "x\r=1", "-5", "é,"]
    frame = pd.DataFrame({"=name": pd.Series(names, dtype=dtype), "score": -0.5})
    write_csv(frame, tmp_path / "a.csv")
    with open(tmp_path / "a.csv", encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    expected = ["'=1+1", "'@SUM(A1)", "' +cmd", "'-binds->", 'a"b', "x\n=1", "-5", "é,"]
    assert header == ["'=name", "score"]
    assert rows == [[name, "-0.5"] for name in expected]
    assert list(frame["=name"]) == names
