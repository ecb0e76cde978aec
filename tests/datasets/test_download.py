import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from torch_polo.datasets import download

CONTENT = b"0123456789" * 10
SHA256 = hashlib.sha256(CONTENT).hexdigest()


@pytest.fixture
def server(monkeypatch):
    """Answers each request as the next entry of `plan` says."""
    plan = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            step = plan.pop(0)
            self.send_response(step if isinstance(step, int) else 200)
            if step != "cut with no length":
                self.send_header("Content-Length", "100")
            self.end_headers()
            self.wfile.write({"whole": CONTENT, "other": CONTENT[::-1]}.get(step, CONTENT[:40]))

        def log_message(self, *_):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(download, "_PAUSES", (0, 0))
    with HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{httpd.server_port}/file", plan
        httpd.shutdown()


@pytest.mark.parametrize("fault", ["cut", "cut with no length", 503])
def test_a_passing_fault_is_retried(server, tmp_path, fault):
    url, plan = server
    plan += [fault, fault, "whole"]
    download.download(url, tmp_path / "file", SHA256)
    assert ((tmp_path / "file").read_bytes(), plan) == (CONTENT, [])


@pytest.mark.parametrize(
    ("steps", "message"),
    [(["cut"] * 3, "cut off after 40 of 100 bytes"), ([404], "404"), (["other"], "SHA-256")],
)
def test_a_lasting_fault_is_named_and_leaves_no_file(server, tmp_path, steps, message):
    url, plan = server
    plan += [*steps, "whole"]
    with pytest.raises((OSError, ValueError), match=message):
        download.download(url, tmp_path / "file", SHA256)
    assert (list(tmp_path.iterdir()), plan) == ([], ["whole"])
