"""What the HTTP benchmark compares with: a route that does nothing, and Faiss glued to FastAPI by hand."""

import faiss
from fastapi import FastAPI
from pydantic import BaseModel

from benchmarks import datasets

faiss.omp_set_num_threads(1)
users, items, seen = datasets.factors(datasets.folder(), "amazon-book ALS")
index = faiss.IndexFlatIP(items.shape[1])
index.add(items)
app = FastAPI()


class Query(BaseModel):
    user: int
    k: int = 10


class Hit(BaseModel):
    id: int
    score: float


class Answer(BaseModel):
    results: list[Hit]


@app.post("/empty")
async def empty() -> dict[str, int]:
    return {}


@app.post("/faiss")
async def recommend(query: Query) -> Answer:
    known = set(seen.indices[seen.indptr[query.user] : seen.indptr[query.user + 1]].tolist())
    scores, rows = index.search(users[query.user, None], query.k + len(known))
    hits = zip(rows[0].tolist(), scores[0].tolist(), strict=True)
    return Answer(results=[Hit(id=row, score=score) for row, score in hits if row not in known][: query.k])
