"""Bare FastAPI routes to compare the service with. None of them is durable or checks its rows."""

import io

import numpy as np
from fastapi import FastAPI, Request
from pydantic import BaseModel

app = FastAPI()
sums = {}


class Rows(BaseModel):
    A: list[list[float]]
    b: list[float]


def add(X):
    sums["gram"] = sums.get("gram", 0) + X.T @ X
    return {"accepted": len(X)}


@app.post("/npy")
async def npy(request: Request):
    return add(np.load(io.BytesIO(await request.body())))


@app.post("/pydantic")
async def plain(rows: Rows):
    return add(np.column_stack([rows.A, rows.b]))


@app.post("/empty")
async def empty():
    return {}


@app.get("/estimate")
async def estimate():
    G = sums.get("gram")
    return {
        "coefficients": None if G is None else np.linalg.solve(G[:-1, :-1], G[:-1, -1]).tolist()
    }
