"""Take the public surface as a JSON document, and find where one surface breaks another.

Only public doors are used. Annotations and the names of internal modules are left out, and so are
the constructors of results, which users read but do not build.
"""

import inspect
import json
import math
from importlib.metadata import entry_points

import numpy as np
import typer.main
from prometheus_client.parser import text_string_to_metric_families

import rowfit
import rowfit.cli.main
import rowfit.estimators
from rowfit.service.settings import ServerSettings

_LOWER = ("minimum", "exclusiveMinimum", "minLength", "minItems")
_UPPER = ("maximum", "exclusiveMaximum", "maxLength", "maxItems")
_SPECIAL = ("__enter__", "__exit__", "_repr_html_")
_A = np.array([[1.0, 0], [1, 1], [1, 2], [1, 4]])
_B = np.array([1.0, 3, 4, 9])


def breaks(old, new, path=""):
    """What a user of `old` would lose with `new`, one line each.

    A mapping may gain entries unless they are required, a list is a set that may grow, a bound may
    loosen, and what was required may become optional. Everything else must stay as it is.
    """
    if isinstance(old, list) and isinstance(new, list) and "/default" not in path:
        return [f"{path}: {item!r} is gone" for item in old if item not in new]
    if not (isinstance(old, dict) and isinstance(new, dict)):
        same = old == new and isinstance(old, bool) == isinstance(new, bool)
        return [] if same else [f"{path}: was {old!r}, is {new!r}"]
    found = []
    for key in old | new:
        place, before, now = f"{path}/{key}", old.get(key), new.get(key)
        if key in _LOWER or key in _UPPER:
            sign = 1 if key in _LOWER else -1
            if now is not None and sign * now > (-math.inf if before is None else sign * before):
                found.append(f"{place}: narrowed from {before} to {now}")
        elif key == "required":
            if now and not before:
                found.append(f"{path}: is now required")
        elif key not in old:
            if isinstance(now, dict) and now.get("required"):
                found.append(f"{place}: is new and required")
            elif key in ("values", "pattern"):
                found.append(f"{place}: narrowed to {now!r}")
        elif key not in new:
            found.append(f"{place}: is gone")
        else:
            found += breaks(before, now, place)
    return found


def take(server):
    """Today's surface. `server` is a running `support.server.Server`."""
    openapi = server.http.get("/openapi.json").json()
    with rowfit.Client(server.url) as client:
        remote = client.create("surface")
        remote.update(_A, _B)
        np.save(server.sources / "surface.npy", np.column_stack([_A, _B]))
        job = remote.fit("surface.npy")
        job.wait()
        surface = {
            "python": _python(client, remote, job),
            "spec defaults": _spec_defaults(openapi),
            "commands": commands(rowfit.cli.main.app),
            "scripts": [script.name for script in entry_points(name="rowfit")],
            "settings": _settings(),
            **described(openapi),
            "answers": _answers(server.http, job.id),
            "metrics": metrics(server.http.get("/metrics").text),
        }
        remote.delete()
    return json.loads(json.dumps(surface))


def as_text(value, indent=0, taken=0):
    """JSON with each entry on one line if it fits, so that a person can read it."""
    line = json.dumps(value, ensure_ascii=False)
    if not isinstance(value, dict) or indent + taken + len(line) < 120:
        return line
    entries = (
        f"{' ' * (indent + 2)}{json.dumps(key)}: {as_text(part, indent + 2, len(key) + 4)}"
        for key, part in value.items()
    )
    return "{\n" + ",\n".join(entries) + f"\n{' ' * indent}}}"


def signature(function):
    parameters = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            parameters["*" if parameter.kind == parameter.VAR_POSITIONAL else "**"] = {}
            continue
        entry = parameters[parameter.name] = {}
        if parameter.kind != parameter.KEYWORD_ONLY:
            entry["position"] = position
        if parameter.kind != parameter.POSITIONAL_ONLY:
            entry["keyword"] = True
        if parameter.default is parameter.empty:
            entry["required"] = True
        else:
            entry["default"] = parameter.default
    return parameters


def members(instance):
    """The methods and attributes of an object, less those that scikit-learn gives it."""
    methods, attributes = {}, []
    for name in dir(instance):
        if name.startswith("_") and name not in _SPECIAL:
            continue
        member = inspect.getattr_static(instance, name)
        code = member.fget if isinstance(member, property) else member
        if str(getattr(code, "__module__", "")).startswith("sklearn"):
            continue
        if inspect.ismethod(value := getattr(instance, name)):
            methods[name] = {} if name in _SPECIAL else signature(value)
        else:
            attributes.append(name)
    return {"methods": methods, "attributes": attributes}


def bases(kind):
    """The ancestors that a user can name."""
    return [
        base.__name__
        for base in kind.__mro__[1:-1]
        if base.__name__ in rowfit.__all__ or base.__module__ in ("builtins", "sklearn.base")
    ]


def _python(client, remote, job):
    model = rowfit.fit((_A, _B))
    exports = {name: getattr(rowfit, name) for name in rowfit.__all__}
    exports |= {f"estimators.{n}": getattr(rowfit.estimators, n) for n in rowfit.estimators.__all__}
    exports["solvers.invert"] = rowfit.solvers.invert
    instances = {
        "Model": model,
        "Client": client,
        "Estimate": model.estimate(),
        "Summary": model.summary(),
        "estimators.Regressor": exports["estimators.Regressor"]().fit(_A[:, 1:], _B),
        "estimators.Classifier": exports["estimators.Classifier"]().fit(_A[:, 1:], [0, 1, 0, 1]),
    }
    found = {"__version__": {}} if rowfit.__version__ else {}
    for name, export in exports.items():
        entry = found[name] = {"bases": bases(export)} if inspect.isclass(export) else {}
        if not (inspect.isclass(export) and issubclass(export, (Exception, rowfit.Estimate))):
            entry["parameters"] = signature(export)
        if name in instances:
            entry |= members(instances[name])
    results = {
        "Client.create": remote,
        "Client.job": job,
        "complete": rowfit.complete(np.array([[1, 2], [2, np.nan], [3, 6]]), max_iterations=2),
        "solvers.invert": rowfit.solvers.invert(np.eye(2)),
    }
    return found | {f"result of {name}": members(result) for name, result in results.items()}


def _spec_defaults(openapi):
    """The defaults as they are filled in, some of which depend on other fields."""
    fields = openapi["components"]["schemas"]["ModelSpec"]["properties"]
    found = {"matrix": rowfit.Model().spec, "table": rowfit.Model(target="y").spec}
    for name in fields["solver"]["discriminator"]["mapping"]:
        spec = rowfit.Model(solver=name).spec
        found[f"solver {name}"] = {"solver": spec["solver"], "loss": spec["loss"]}
    for name in fields["feature_map"]["anyOf"][0]["discriminator"]["mapping"]:
        found[f"feature_map {name}"] = rowfit.Model(feature_map=name).spec["feature_map"]
    return {name: {"default": spec} for name, spec in found.items()}


def commands(app):
    """Each command's options by flag, and its arguments by position."""
    root = typer.main.get_command(app)
    found = {}
    for name, command in {"rowfit": root, **getattr(root, "commands", {})}.items():
        entries, position = {}, 0
        for parameter in command.params:
            entry = {"required": True} if parameter.required else {"default": parameter.default}
            if parameter.param_type_name == "argument":
                position += 1
                entries[f"argument {position}"] = entry
                continue
            entry["takes a value"] = not parameter.is_flag
            if parameter.multiple:
                entry["repeats"] = True
            entries |= dict.fromkeys([*parameter.opts, *parameter.secondary_opts], entry)
        found[name] = entries
    return found


def _settings():
    schema = ServerSettings.model_json_schema()
    prefix = ServerSettings.model_config["env_prefix"]
    return {(prefix + name).upper(): field for name, field in _fields(schema, True).items()}


def described(openapi):
    """The routes and schemas of an OpenAPI document."""
    schemas = openapi["components"]["schemas"]
    routes, sent = {}, set()
    for path, operations in openapi["paths"].items():
        for method, operation in operations.items():
            body = operation.get("requestBody", {})
            sent |= _reachable(body, schemas)
            routes[f"{method.upper()} {path}"] = {
                "operation": operation["operationId"],
                "parameters": {
                    f"{p['in']} {p['name']}": _field(p["schema"], p.get("required"))
                    for p in operation.get("parameters", ())
                },
                "body": _content(body),
                "responses": {code: _content(r) for code, r in operation["responses"].items()},
            }
    return {
        "routes": routes,
        "schemas": {name: _fields(schema, name in sent) for name, schema in schemas.items()},
    }


def _reachable(part, schemas, seen=frozenset()):
    """The names of the schemas that a part of the document refers to, at any depth."""
    text = json.dumps(part)
    for name in schemas:
        if name not in seen and f'"#/components/schemas/{name}"' in text:
            seen = _reachable(schemas[name], schemas, seen | {name})
    return seen


def _content(message):
    return {kind: _types(m.get("schema", {})) for kind, m in message.get("content", {}).items()}


def _fields(schema, sent):
    """A request may not gain a required field, and an answer may not lose one."""
    required = schema.get("required", ())
    fields = schema.get("properties", {})
    if sent:
        return {name: _field(field, name in required) for name, field in fields.items()}
    return {
        name: {"types": _types(field)} | ({"always there": True} if name in required else {})
        for name, field in fields.items()
    }


def _field(schema, required):
    entry = {"types": _types(schema)} | ({"required": True} if required else {})
    return entry | ({"default": schema["default"]} if "default" in schema else {})


def _types(schema):
    """Each type that a schema allows, with its values and bounds."""
    if options := schema.get("anyOf") or schema.get("oneOf"):
        found = {}
        for option in options:
            for name, rules in _types(option).items():
                items = found.get(name, {}).get("of", {}) | rules.get("of", {})
                found[name] = rules | ({"of": items} if items else {})
        return found
    if "$ref" in schema:
        return {schema["$ref"].rpartition("/")[2]: {}}
    rules = {key: schema[key] for key in (*_LOWER, *_UPPER, "pattern") if key in schema}
    if "enum" in schema or "const" in schema:
        rules["values"] = schema.get("enum") or [schema["const"]]
    if schema.get("items"):
        rules["of"] = _types(schema["items"])
    return {schema.get("type", "any"): rules}


def _answers(http, job):
    """The status and fields of real answers, which the routes write without their schemas."""
    model, rows = "/v1/models/surface", {"A": _A.tolist(), "b": _B.tolist()}
    parts = ("estimate", "summary", "covariance", "metrics", "export")
    pages = ("/", "/docs", "/healthz", "/readyz", "/v1/models", "/v1/jobs", model)
    answers = {f"GET {p}": http.get(p) for p in (*pages, *(f"{model}/{part}" for part in parts))}
    answers |= {
        "a job": http.get(f"/v1/jobs/{job}"),
        "rows": http.post(f"{model}/rows", json=rows),
        "predictions": http.post(f"{model}/predict?interval=0.9", json={"A": rows["A"]}),
        "a preview": http.post("/v1/preview", json={"records": [{"u": 1}]}),
        "no such model": http.get("/v1/models/no-surface"),
        "another spec": http.put(model, json={"ridge": 1}),
        "a bad spec": http.put(model, json={"ridge": -1}),
        "bad rows": http.post(f"{model}/rows", json=rows | {"b": [1]}),
        "a bad media type": http.post(
            f"{model}/rows", content=b"?", headers={"Content-Type": "image/png"}
        ),
    }
    found = {}
    for name, answer in answers.items():
        kind = answer.headers["content-type"].partition(";")[0]
        entry = found[name] = {"status": answer.status_code, "media type": kind}
        if kind.endswith("json"):
            entry["fields"] = list(answer.json())
        if answer.is_error:
            entry["type"] = answer.json()["type"]
    return found


def metrics(text):
    return {
        family.name: {
            "type": family.type,
            "samples": {sample.name: sorted(sample.labels) for sample in family.samples},
        }
        for family in text_string_to_metric_families(text)
        if family.name.startswith("rowfit_") and not family.name.endswith("_created")
    }
