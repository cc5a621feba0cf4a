"""The serving example. Its model here is a tiny BERT with random weights, so nothing is fetched."""

import contextlib
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from transformers import BertConfig, BertModel, BertTokenizer

from tests import processes
from tests.examples import EXAMPLES
from tests.waiting import eventually

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "a", "b"]


@pytest.mark.timeout(400)
def test_no_request_fails_when_a_replica_is_killed_under_32_clients(ray_address, tmp_path):
    (tmp_path / "vocab.txt").write_text("\n".join(WORDS))
    BertTokenizer.from_pretrained(tmp_path).save_pretrained(tmp_path)
    size = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    BertModel(BertConfig(vocab_size=len(WORDS), **size)).save_pretrained(tmp_path)
    port, is_over, answered = processes.free_port(), threading.Event(), []
    command = [sys.executable, EXAMPLES / "serve_embeddings.py", tmp_path, str(port)]
    http = httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=200, trust_env=False)

    def embed(text):
        return http.get("/embed", params={"text": text}).raise_for_status().json()

    def is_up():
        with contextlib.suppress(httpx.ConnectError):
            return http.get("/status")

    def client(text):
        alone = embed(text)
        while not is_over.is_set():
            assert embed(text) == pytest.approx(alone, abs=1e-4)
            answered.append(text)

    env = os.environ | {"RAY_ADDRESS": ray_address, "HF_HUB_OFFLINE": "1"}
    with processes.running(command, env=env), http, ThreadPoolExecutor(32) as threads:
        pid = eventually(is_up, 150).json()["gpu/0"]["pid"]
        clients = [threads.submit(client, "a b " * n) for n in range(32)]
        try:
            eventually(lambda: len(answered) > 200, 60)
            os.kill(pid, 9)
            count = len(answered)
            eventually(lambda: len(answered) > count + 300 or any(c.done() for c in clients), 150)
        finally:
            is_over.set()
        assert [each.exception() for each in clients] == [None] * 32
