"""A simulated user, who answers waits, sets tokens, and edits the Workflow, its templates and its ConfigMap."""

from tests.simulation.store import NAME
from tests.simulation.workflows import steps_of


class User:
    def __init__(self, world, shape):
        self._world, self._shape, self._random, self._server = world, shape, world.random, world.server
        self._asked = set()
        self.has_rejected = False
        # The highest value that each limit has had. Lowering a limit stops nothing that has already been admitted.
        self.most_jobs = shape.spec.get("maxJobs")
        self.most_items = {name: step.get("maxConcurrent", 1) for name, step in steps_of(shape).items()}
        world.server.watchers["workflows"].append(self._on_event)

    def submit(self):
        for name, spec in self._shape.templates.items():
            self._server.create("workflowtemplates", {"metadata": {"name": name}, "spec": spec})
        if self._shape.rows:
            self._server.create("configmaps", {"metadata": {"name": "rows"}, "data": self._rows()})
        self._world.submit(self._shape.spec)

    def set_token(self):
        self._world.count("token")
        self._world.set_token(self._random.choice(("cancel", "restart", "retry", "retry")))

    def edit(self):
        self._world.count("edit")
        self._random.choice((self._suspend, self._move_limit, self._move_max_jobs, self._fix, self._touch))()

    def resume(self):
        if self._world.workflow["spec"].get("suspend"):
            self._world.edit({"spec": {"suspend": False}})

    def _suspend(self):
        self._world.edit({"spec": {"suspend": True}})
        self._world.loop.later(self._random.uniform(0, 6), self.resume)

    def _move_limit(self):
        steps, limit = list(self._world.workflow["spec"]["steps"]), self._random.randint(1, 3)
        for at, step in enumerate(steps):
            if "maxConcurrent" in step:
                steps[at] = step | {"maxConcurrent": limit}
                self.most_items[step["name"]] = max(self.most_items[step["name"]], limit)
        self._world.edit({"spec": {"steps": steps}})

    def _move_max_jobs(self):
        limit = self._random.randint(1, 3)
        self.most_jobs = self.most_jobs and max(self.most_jobs, limit)
        self._world.edit({"spec": {"maxJobs": limit}})

    def _fix(self):
        self._world.edit({"spec": {"image": f"work:{self._random.randint(1, 2)}"}})

    def _touch(self):
        """Edits a label, the ConfigMap and the templates. None of these edits may affect a run in progress."""
        self._world.edit({"metadata": {"labels": {"touched": str(self._server.version)}}})
        if self._shape.rows:
            self._server.patch("configmaps", "rows", {"data": self._rows()})
        for name in self._shape.templates:
            self._server.patch("workflowtemplates", name, {"spec": {"image": f"part:{self._server.version}"}})

    def _rows(self):
        return {"rows.txt": "\n".join(f"row {row} of {self._server.version}" for row in range(self._shape.rows))}

    def _on_event(self, workflow, gone):
        for wait in workflow.get("status", {}).get("interruptions", ()):
            if wait["status"].startswith("awaiting") and wait["id"] not in self._asked:
                self._asked.add(wait["id"])
                self._plan_answers(wait)

    def _plan_answers(self, wait):
        random, later = self._random, self._world.loop.later
        target = {"key": wait["key"]} if "key" in wait and random.random() < 0.7 else {"id": wait["id"]}
        later(random.uniform(0, 3), self._answer, target, "data")
        while random.random() < self._world.fault_rates.odd_answer:
            self._world.count("odd answer")
            later(random.uniform(0, 5), self._answer, target, random.choice(("data", "empty", "reject")))

    def _answer(self, target, kind):
        name = f"answer-{self._server.version}"
        self.has_rejected |= kind == "reject"
        spec = {"data": {"data": name}, "empty": {}, "reject": {"reject": True}}[kind]
        self._world.note("answers", name, kind, *target.values())
        self._server.create("answers", {"metadata": {"name": name}, "spec": {"workflow": NAME, **target, **spec}})
