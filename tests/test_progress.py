import subprocess
import sys

from torch_polo.progress import progress_bar


def test_a_bar_goes_to_stderr(capsys):
    assert list(progress_bar(iterable="ab", desc="letters")) == ["a", "b"]
    assert "letters" in capsys.readouterr().err


def test_a_process_without_stderr_gets_a_hidden_bar(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    with progress_bar(total=2, disable=False) as bar:
        bar.update()
        bar.set_postfix(loss=1.0)
        assert bar.disable


def test_a_bar_leaves_no_thread_and_the_start_method_open():
    code = (
        "import multiprocessing, threading\n"
        "from torch_polo.progress import progress_bar\n"
        "list(progress_bar(iterable=range(3)))\n"
        "multiprocessing.set_start_method('spawn')\n"
        "assert threading.active_count() == 1"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
