"""Short ways to write steps. Keyword arguments become fields, and `while_` and `finally_` lose their underscore."""


def step(name: str, **fields) -> dict:
    return {"name": name} | {field.removesuffix("_"): value for field, value in fields.items()}


def job(name: str, value: str | None = None, **fields) -> dict:
    """A `run` step. With the driver's `echo`, it outputs the evaluated `value`, or its own path if there is none."""
    env = {} if value is None else {"env": [{"name": "V", "value": value}]}
    return step(name, run={"script": "true", "output": "json"} | env | fields.pop("run", {}), **fields)


def nest(name: str, *steps: dict, **fields) -> dict:
    return step(name, steps=list(steps), **fields)


def call(name: str, template: str, params: dict | None = None, **fields) -> dict:
    return step(name, call={"template": template, "params": params}, **fields)


def each(items: int | list | str) -> dict:
    """The `forEach` field for these items, or for this many integers."""
    return {"forEach": {"range": {"stop": items}} if isinstance(items, int) else {"items": items}}


def parallel_items(flags: str) -> dict:
    """The fields of a loop with one item for each letter, which is parallel (P) or sequential (S)."""
    return each([{"parallel": flag == "P"} for flag in flags]) | {"parallelItems": True}


def ask(kind: str = "approval", **fields) -> dict:
    """The `wait` field for a question of this kind."""
    return {"wait": {"for": kind, **fields}}
