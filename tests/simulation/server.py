"""The HTTP side of the API server: paths, selectors, lists in chunks, patches, subresources and logs."""

import asyncio
import re
from urllib.parse import unquote

import msgspec

from kubeloop.api.constants import API_VERSION
from kubeloop.cluster.http.api import APPLY_PATCH, JSON_PATCH, error_from
from tests.simulation.store import Refusal, Store, merged

USER = "ada"

_encode = msgspec.json.Encoder().encode
_encode_sorted = msgspec.json.Encoder(order="sorted").encode  # A real server does not keep the order of keys.
_MAX_BODY = 1536 * 1024
_FOLLOW_SECONDS = 0.2


def refused(code, reason, message, field=None):
    """The status code and the Status body of an error response."""
    details = {"causes": [{"message": message} | ({"field": field} if field else {})]}
    return code, _encode({"kind": "Status", "code": code, "reason": reason, "message": message, "details": details})


class Server(Store):
    def __init__(self, loop):
        super().__init__(loop)
        self.logs = {}  # By the pod's UID, once its container has started.
        self.kinds = {
            API_VERSION: {
                "Workflow": "workflows",
                "CronWorkflow": "cronworkflows",
                "WorkflowTemplate": "workflowtemplates",
                "Answer": "answers",
            },
            "v1": {"ConfigMap": "configmaps", "Secret": "secrets", "Namespace": "namespaces"},
        }
        self._lists = []  # The remaining items of each paginated list. A continue token is an index into this.

    def handle(self, request):
        try:
            reply = self._route(request)
        except Refusal as refusal:
            return refused(refusal.code, refusal.reason, str(refusal))
        return 200, reply if isinstance(reply, bytes) else _encode(reply)

    # The server is also a Transport, with no delay and no faults.

    async def send(self, request):
        return self.handle(request)

    async def stream(self, request):
        if "watch" in request.query:
            yield await self._next_event(request)
            return
        code, content = self.handle(request)
        if code >= 400:
            raise error_from(code, content)
        for start in range(0, len(content), 1000):
            yield content[start : start + 1000]
        if request.query.get("follow") == "true":
            _, namespace, plural, name, _ = _parse(request.path)
            sent = len(content)
            while (pod := self.find(plural, name, namespace)) is not None:
                if more := self.logs.get(pod["metadata"]["uid"], b"")[sent:]:
                    sent += len(more)
                    yield more
                elif any("running" in each["state"] for each in pod["status"].get("containerStatuses", ())):
                    await asyncio.sleep(_FOLLOW_SECONDS)
                else:
                    return

    async def _next_event(self, request):
        _, _, plural, _, _ = _parse(request.path)
        event = self.loop.create_future()

        def on_event(found, gone):
            if _selected(found, request.query) and not event.done():
                event.set_result(_encode({"type": "DELETED" if gone else "MODIFIED", "object": found}))

        for found in self.all(plural):
            if int(found["metadata"]["resourceVersion"]) > int(request.query["resourceVersion"]):
                on_event(found, False)
        self.watchers[plural].append(on_event)
        return await event

    def _route(self, request):
        api_version, namespace, plural, name, part = _parse(request.path)
        if not plural:
            return self._discovery(api_version)
        if plural == "selfsubjectreviews":
            return {"status": {"userInfo": {"username": USER}}}
        if request.method != "GET":
            found = self._write(request, namespace, plural, name, part)
        elif part == "log":
            return self._log(self.get(plural, name, namespace), request.query)
        elif name:
            found = self.get(plural, name, namespace)
        else:
            return self._list(plural, namespace, request)
        return _shown(found, request)

    def _write(self, request, namespace, plural, name, part):
        content = _encode_sorted(request.body)
        if len(content) > _MAX_BODY:
            raise Refusal(413, "RequestEntityTooLarge", "the request is too large")
        body = msgspec.json.decode(content)
        if request.method == "DELETE":
            orphan = plural == "jobs" and "propagationPolicy" not in body
            uid, version = map(body.get("preconditions", {}).get, ("uid", "resourceVersion"))
            self.delete(plural, name, namespace, uid=uid, version=version, orphan=orphan)
            return {"kind": "Status", "metadata": {}}
        if request.method == "POST" or (request.content_type == APPLY_PATCH and not self.find(plural, name, namespace)):
            return self.create(plural, body, namespace, request.query.get("fieldManager"))
        if request.method == "PATCH":
            apply = _json_patched if request.content_type == JSON_PATCH else merged
            body = apply(self.get(plural, name, namespace), body)
        return self.update(plural, body, namespace, status=part == "status")

    def _discovery(self, api_version):
        if api_version not in self.kinds:
            raise Refusal(404, "NotFound", "the server could not find the requested resource")
        resources = [
            {"kind": kind, "name": name, "namespaced": plural != "namespaces"}
            for kind, plural in self.kinds[api_version].items()
            for name in (f"{plural}/status", plural)
        ]
        return {"resources": resources}

    def _list(self, plural, namespace, request):
        query = request.query
        if "continue" in query:
            items = self._lists[int(query["continue"])]
        else:
            some = self.objects[plural]
            items = [some[key] for key in sorted(some) if namespace in (None, key[0]) and _selected(some[key], query)]
        limit, metadata = int(query.get("limit", len(items))), {"resourceVersion": str(self.version)}
        if items[limit:]:
            metadata["continue"] = str(len(self._lists))
            self._lists.append(items[limit:])
        return {"metadata": metadata, "items": [_shown(found, request) for found in items[:limit]]}

    def _log(self, pod, query):
        if (log := self.logs.get(pod["metadata"]["uid"])) is None:
            raise Refusal(400, "BadRequest", "the container is waiting to start")
        if "tailLines" in query:
            log = b"".join(log.splitlines(keepends=True)[-int(query["tailLines"]) :])
        return log[: int(query.get("limitBytes", len(log)))]


def _parse(path):
    """The API version, namespace, plural, name and subresource."""
    root, *parts = path[1:].split("/")
    length = 1 if root == "api" else 2
    api_version, parts, namespace = "/".join(parts[:length]), parts[length:], None
    if len(parts) > 2 and parts[0] == "namespaces":
        namespace, parts = parts[1], parts[2:]
    plural, name, part = (*parts, "", "", "")[:3]
    return api_version, namespace, plural, unquote(name), part


def _shown(found, request):
    return {"metadata": found["metadata"]} if "PartialObjectMetadata" in request.accept else found


def _selected(found, query):
    labels = found["metadata"].get("labels", {})
    for label, value, values in re.findall(r"([^,= ]+)(?:=([^,]*)| in \((.*?)\))?", query.get("labelSelector", "")):
        if label not in labels or ((value or values) and labels[label] not in (value or values).split(",")):
            return False
    for term in filter(None, query.get("fieldSelector", "").split(",")):
        path, _, value = term.partition("=")
        held = found
        for field in path.removesuffix("!").split("."):
            held = held.get(field, {})
        if (held == value) == path.endswith("!"):
            return False
    return True


def _json_patched(found, operations):
    for operation in operations:
        found = _applied(found, operation["path"].split("/")[1:], operation)
    return found


def _applied(holder, path, operation):
    field, kind = path[0].replace("~1", "/").replace("~0", "~"), operation["op"]
    if field not in holder and (path[1:] or kind != "add"):
        raise Refusal(422, "Invalid", f"there is nothing at {operation['path']}")
    if path[1:]:
        return holder | {field: _applied(holder[field], path[1:], operation)}
    if kind == "test" and holder[field] != operation["value"]:
        raise Refusal(422, "Invalid", f"the test of {operation['path']} failed")
    if kind == "remove":
        return {key: value for key, value in holder.items() if key != field}
    return holder | {field: operation["value"]}
