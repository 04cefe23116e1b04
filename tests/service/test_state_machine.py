"""The real service, restarted at will, against a dict of lists of rows."""

import asyncio
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import httpx
import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from rowfit.engine.server.hub import Hub
from rowfit.service.app import create_app
from rowfit.service.settings import ServerSettings
from support.problems import lstsq, problem, with_ones
from support.server import npy

NAMES = st.sampled_from("ab")
KEYS = st.sampled_from([None, "k1", "k2", "k3"])


class InProcess(httpx.BaseTransport):
    """Calls the app directly, which makes a restart cheap enough to do hundreds of times."""

    def __init__(self, app):
        self.transport = httpx.ASGITransport(app)

    def handle_request(self, request):
        async def call():
            response = await self.transport.handle_async_request(request)
            return httpx.Response(response.status_code, content=await response.aread())

        return asyncio.run(call())


class Service(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder, self.running = tempfile.TemporaryDirectory(), ExitStack()
        self.rows, self.intercept, self.keys = {}, {}, {}
        self.restart()

    def teardown(self):
        self.running.close()
        self.folder.cleanup()

    @initialize()
    def begin(self):
        self.create("a", False)

    @rule()
    def restart(self):
        self.running.close()
        options = ServerSettings()
        hub = self.running.enter_context(closing(Hub(Path(self.folder.name), (), options)))
        client = httpx.Client(
            transport=InProcess(create_app(options, hub)), base_url="http://localhost/v1/models/"
        )
        self.http = self.running.enter_context(client)

    @rule(name=NAMES, intercept=st.booleans())
    def create(self, name, intercept):
        expected = (
            201 if name not in self.rows else 200 if self.intercept[name] == intercept else 409
        )
        assert self.http.put(name, json={"intercept": intercept}).status_code == expected
        if expected == 201:
            self.rows[name], self.intercept[name], self.keys[name] = np.empty((0, 4)), intercept, {}

    @rule(name=NAMES)
    def delete(self, name):
        assert self.http.delete(name).status_code == (204 if name in self.rows else 404)
        self.rows.pop(name, None)

    def send(self, name, route, body, key, rows, refusal=None):
        headers = {"Content-Type": "application/x-npy"} | ({"Idempotency-Key": key} if key else {})
        response = self.http.post(f"{name}/{route}", content=body, headers=headers)
        if name not in self.rows:
            assert response.status_code == 404
        elif key in self.keys[name]:
            request, answer = self.keys[name][key]
            assert (
                response.json() == answer
                if request == (route, body)
                else response.status_code == 422
            )
        elif refusal:
            assert response.status_code == refusal
        else:
            self.rows[name] = np.vstack([self.rows[name], rows])
            assert response.json()["accepted"] == len(rows)
            if key:
                self.keys[name][key] = (route, body), response.json()

    @rule(
        name=NAMES,
        size=st.sampled_from([1, 2, 30]),
        seed=st.integers(0, 9),
        key=KEYS,
        bad=st.booleans(),
    )
    def post(self, name, size, seed, key, bad):
        rows = np.column_stack(problem(size, 3, seed=seed + 10 * size))
        if bad := bad and seed < 3:
            rows[-1, 0] = np.nan
        self.send(name, "rows", npy(rows), key, rows, 422 if bad else None)

    @rule(name=NAMES)
    def replay(self, name):
        for key, ((route, body), _) in self.keys.get(name, {}).items():
            self.send(name, route, body, key, None)

    @rule(name=NAMES, other=NAMES, key=KEYS)
    def merge(self, name, other, key):
        if other in self.rows:
            refusal = 409 if self.intercept.get(name) != self.intercept[other] else None
            body = self.http.get(f"{other}/export").content
            self.send(name, "merge", body, key, self.rows[other], refusal)

    @invariant()
    def agrees(self):
        listed = self.http.get("http://localhost/v1/models").json()["models"]
        assert {m["name"]: m["rows"] for m in listed} == {k: len(v) for k, v in self.rows.items()}
        for name, rows in self.rows.items():
            if len(rows):
                A = with_ones(rows[:, :3]) if self.intercept[name] else rows[:, :3]
                x = self.http.get(f"{name}/estimate").json()["coefficients"]
                np.testing.assert_allclose(A @ x, A @ lstsq(A, rows[:, 3]), atol=1e-9)


TestService = pytest.mark.slow(Service.TestCase)
TestService.settings = settings(max_examples=20, stateful_step_count=25)
