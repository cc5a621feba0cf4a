"""An embedding model behind FastAPI, on a pool that follows its load.

    pip install fastapi uvicorn torch transformers
    python examples/serve_embeddings.py [MODEL [PORT]]
    curl 'localhost:8000/embed?text=hello'

MODEL is a name on the Hugging Face hub, or a folder.
"""

import sys

import uvicorn
from fastapi import FastAPI

import dcesh_ray as dc

MODEL = sys.argv[1] if sys.argv[1:] else "sentence-transformers/all-MiniLM-L6-v2"
PORT = int(sys.argv[2]) if sys.argv[2:] else 8000


# If a replica is lost, its requests go to another, and its successor loads the model again.
@dc.at("gpu", rebuild=True, retries=2)
class Embedder:
    def __init__(self, name):
        from transformers import AutoModel, AutoTokenizer

        self.tokenizer = AutoTokenizer.from_pretrained(name)
        self.model = AutoModel.from_pretrained(name).requires_grad_(False)

    @dc.batch(max_batch_size=32)
    def embed(self, texts):
        tokens = self.tokenizer(texts, padding=True, truncation=True, return_tensors="pt")
        mask = tokens["attention_mask"].unsqueeze(-1)
        return ((self.model(**tokens).last_hidden_state * mask).sum(1) / mask.sum(1)).tolist()


net = dc.connect({"loci": {"gpu": {"min_replicas": 1, "max_replicas": 2}}})
embedder, app = Embedder(MODEL), FastAPI()


@app.get("/embed")
async def embed(text: str) -> list[float]:
    return await dc.submit(embedder.embed, text)


@app.get("/status")
def status() -> dict:
    return net.status()


uvicorn.run(app, port=PORT, log_level="warning")
